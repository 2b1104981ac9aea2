"""Tables as people save them: text or workbook in, typed columns out."""

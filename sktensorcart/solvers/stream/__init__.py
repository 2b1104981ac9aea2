"""Follow sources from slot to slot, with the batch solver's steps."""

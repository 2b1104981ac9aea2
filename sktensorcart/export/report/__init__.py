"""report.html: `contents` gathers what it shows, `drawing` reduces that, and `page` writes it."""

"""Path loss, shadowing, locating and mapping."""

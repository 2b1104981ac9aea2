"""Read files as they grow, and make slots of what is new."""

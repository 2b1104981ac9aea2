"""Released import paths. The code is in `propagation` and `locating`."""

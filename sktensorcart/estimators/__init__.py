"""Validate, call a solver, store the result."""

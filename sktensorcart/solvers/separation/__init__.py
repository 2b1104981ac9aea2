"""Separate a tensor into sources and floor, without geometry."""

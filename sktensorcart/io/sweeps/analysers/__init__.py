"""Exports of spectrum analysers, told by their content and not by their maker."""

"""Exports of hand-held spectrum analysers, such as RF Explorer and tinySA."""

"""Errors that belong to two built-in kinds at once."""


class OutOfRangeError(IndexError, ValueError):
    """A bin or slot that the model does not cover."""


class TooLargeError(MemoryError, ValueError):
    """A result that would not fit in memory, refused before it is allocated."""

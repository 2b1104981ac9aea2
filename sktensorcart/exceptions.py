"""The package's own errors and warnings."""


class OutOfRangeError(IndexError, ValueError):
    """A bin or slot that the model does not cover."""


class TooLargeError(MemoryError, ValueError):
    """A result that would not fit in memory, refused before it is allocated."""


class MisfitWarning(UserWarning):
    """The fit leaves signal that several sensors share unexplained.

    The message says in which bins and slots, and what to try. The model's ``misfit_`` lists all
    such stretches.
    """


class MapWarning(UserWarning):
    """The map is not the best that can be had. The message says what to use instead."""

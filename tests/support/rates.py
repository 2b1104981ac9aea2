"""Assert a rate, where the product is right on most scenes of a kind but not on all."""

from functools import wraps
from inspect import signature

from sktensorcart.exceptions import MisfitWarning


def passes(least, *, of):
    """Run a test with `seed` 0, 1, ... until `least` have passed, within the first `of`.

    A seed misses by a failed assertion, or by a `MisfitWarning` where warnings are errors. Any
    other error fails the test at once. Choose the numbers by the share that passes on fresh seeds,
    so that `binom.cdf(least - 1, of, share)` is about 1% or less, and note that share beside them.
    """
    if not 0 < least <= of:
        raise ValueError(f"least should be from 1 to {of}; got {least}.")

    def decorate(test):
        @wraps(test)
        def run(**arguments):
            misses = {}
            for seed in range(of):
                try:
                    test(seed=seed, **arguments)
                except (AssertionError, MisfitWarning) as error:
                    misses[seed] = error
                if seed + 1 - len(misses) == least:
                    return
                if len(misses) > of - least:
                    said = f"{least} of {of} seeds should pass, but {list(misses)} missed."
                    raise AssertionError(said) from misses[seed]

        others = [each for each in signature(test).parameters.values() if each.name != "seed"]
        run.__signature__ = signature(test).replace(parameters=others)
        return run

    return decorate

"""Hypothesis' profiles: `quick` repeats a few examples, and `explore` draws many new ones."""

from hypothesis import HealthCheck, settings

USUAL = 20


def register():
    common = {"deadline": None, "database": None, "suppress_health_check": [HealthCheck.too_slow]}
    settings.register_profile("quick", max_examples=USUAL, derandomize=True, **common)
    settings.register_profile(
        "explore", max_examples=25 * USUAL, derandomize=False, print_blob=True, **common
    )


def examples(count, **options):
    """Return settings with `count` examples in the quick profile, and in proportion in others."""
    return settings(max_examples=count * settings().max_examples // USUAL, **options)

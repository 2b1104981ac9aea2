"""The requirements can be met from wheels on each platform."""

import tomllib

import pytest
from packaging.requirements import Requirement

from tests.support import CHECKOUT


@pytest.mark.parametrize(
    ("platform", "machine", "is_held"),
    [("darwin", "x86_64", True), ("darwin", "arm64", False), ("linux", "x86_64", False)],
)
def test_only_intel_macs_are_held_at_the_last_numba_with_their_wheel(platform, machine, is_held):
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text("utf-8"))["project"]
    system = {"sys_platform": platform, "platform_machine": machine}
    bounds = [
        each.specifier
        for each in map(Requirement, project["dependencies"])
        if each.name == "numba" and (each.marker is None or each.marker.evaluate(system))
    ]
    assert all("0.62.1" in bound for bound in bounds)
    assert any("0.63.0" not in bound for bound in bounds) == is_held

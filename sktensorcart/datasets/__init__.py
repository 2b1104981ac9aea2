"""Simulated radio scenes, each with the truth behind it.

N, F, T, P and R count sensors, frequency bins, time slots, grid points and sources; d counts
coordinates. Lengths are in metres and powers are linear.
"""

from sktensorcart.datasets._field import make_field_scene, make_large_scene
from sktensorcart.datasets._paper import make_moving_scene, make_paper_scene
from sktensorcart.datasets._scenes import MovingScene, Scene

__all__ = [
    "MovingScene",
    "Scene",
    "make_field_scene",
    "make_large_scene",
    "make_moving_scene",
    "make_paper_scene",
]

"""Simulated radio scenes, each with the truth behind it.

N, F, T, P and R count sensors, frequency bins, time slots, grid points and sources; d counts
coordinates. Lengths are in metres and powers are linear.
"""

from sktensorcart.datasets._awkward import make_outside_scene, make_sector_scene
from sktensorcart.datasets._crowded import make_crowded_scene, make_masts_scene
from sktensorcart.datasets._field import make_field_scene, make_large_scene
from sktensorcart.datasets._lattice import make_lattice_scene
from sktensorcart.datasets._one_channel import make_one_channel_scene
from sktensorcart.datasets._paper import make_moving_scene, make_paper_scene
from sktensorcart.datasets._random import RandomScene, make_random_scene
from sktensorcart.datasets._rough import make_rough_scene
from sktensorcart.datasets._route import make_route_scene
from sktensorcart.datasets._scenes import MovingScene, Scene
from sktensorcart.datasets._tags import TagScene, make_tag_scene

__all__ = [
    "MovingScene",
    "RandomScene",
    "Scene",
    "TagScene",
    "make_crowded_scene",
    "make_field_scene",
    "make_large_scene",
    "make_lattice_scene",
    "make_masts_scene",
    "make_moving_scene",
    "make_one_channel_scene",
    "make_outside_scene",
    "make_paper_scene",
    "make_random_scene",
    "make_rough_scene",
    "make_route_scene",
    "make_sector_scene",
    "make_tag_scene",
]

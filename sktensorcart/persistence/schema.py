"""The file format: every record and field, mapped to this release's classes.

The names here belong to the format, not to the classes. If an attribute is renamed, add it to its
record's `attributes`. If what is stored changes, add a migration, which raises the version.

Axes in upper case have one size in a file: N sensors, F bins, T slots, P grid points,
D coordinates, R sources, Q templates. Those in lower case have one size in a record.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from sktensorcart.calibration import Channel
from sktensorcart.channel.environment import Environment
from sktensorcart.channel.field import SourceField
from sktensorcart.channel.links import Links
from sktensorcart.channel.locating import Location
from sktensorcart.channel.mapping import GainMap
from sktensorcart.channel.matching import Exponent
from sktensorcart.channel.shadowing import Shadowing
from sktensorcart.estimators.batch import StructuredCPCartographer
from sktensorcart.estimators.online import OnlineCartographer
from sktensorcart.persistence import builders
from sktensorcart.persistence.kinds import (
    Apart,
    Choice,
    Count,
    Kind,
    Many,
    Maybe,
    Numbers,
    Places,
    Real,
    Record,
)
from sktensorcart.persistence.values import Snapshot, Value
from sktensorcart.solvers.separation.activity import ActivityReader, SlotActivity
from sktensorcart.solvers.separation.model import Components
from sktensorcart.solvers.separation.separate import Separation, Settings
from sktensorcart.solvers.separation.variance import Noise
from sktensorcart.solvers.solution import Solution
from sktensorcart.solvers.stream.follower import Follower
from sktensorcart.solvers.stream.monitor import Monitor
from sktensorcart.solvers.stream.tracks import Track
from sktensorcart.solvers.stream.window import Window

FORMAT = "sktensorcart"

# Entry i edits the manifest and arrays of a version i + 1 file, in place, into the next version's.
MIGRATIONS: list[Callable[[dict[str, Any], dict[str, np.ndarray]], None]] = []

MODELS = ("batch", "stream", "channel")  # the records that can be a whole file

_REAL, _COUNT, _FLAG = Real(), Count(), Choice({False: False, True: True})
_PARAMETERS: dict[str, Kind] = dict.fromkeys(
    (
        *("rank", "lambda_p", "lambda_b", "lambda_c", "grid", "eta", "min_distance", "solver"),
        *("noise", "noise_floor", "max_iter", "tol", "random_state", "verbose"),
    ),
    Value(),
)
_STREAM_PARAMETERS = _PARAMETERS | {"threshold": Value(), "max_window": Value()}
_FIT: dict[str, Kind] = {
    "gamma_m": Maybe(Numbers("NP", finite=True)),
    "dtype": Choice({"float32": np.float32, "float64": np.float64}),
    "fitted_lambda_c": _REAL,
    "shared_floor": Value(),
}
_FIT_ATTRIBUTES = {
    "gamma_m": "_gamma_m",
    "dtype": "_dtype",
    "fitted_lambda_c": "_lambda_c",
    "shared_floor": "_shared_floor",
}

RECORDS: dict[str, Record] = {}
RECORDS["links"] = Record(
    Links,
    {
        "table": Maybe(Numbers("NP", finite=True)),
        "sensors": Maybe(Numbers("ND", finite=True)),
        "grid": Maybe(Numbers("PD", finite=True)),
        "grid_given": _FLAG,
        "eta": Maybe(_REAL),
        "scale": _REAL,
        "min_distance": _REAL,
    },
    build=builders.links,
)
RECORDS["shadowing"] = Record(Shadowing, {"std_db": _REAL, "range": _REAL, "nugget": _REAL})
RECORDS["field"] = Record(
    SourceField,
    {
        "places": Places(),
        "weights": Numbers("s"),
        "eta": Numbers("s"),
        "log_power": Numbers("s"),
        "sensors": Numbers("n", "i", below="N"),
        "coefficients": Numbers("ns"),
        "precision": Numbers("nn"),
    },
)
RECORDS["gain_map"] = Record(
    GainMap,
    {
        "links": RECORDS["links"],
        "shadowing": RECORDS["shadowing"],
        "fields": Many(RECORDS["field"], "R", tuple),
    },
    build=builders.gain_map,
)
RECORDS["noise"] = Record(
    Noise,
    {
        "quiet": Numbers("NF"),
        "relative": _REAL,
        "kind": Choice({"gaussian": "gaussian", "gamma": "gamma"}),
    },
)
RECORDS["reader"] = Record(
    ActivityReader,
    {
        "gains": Numbers("NR"),
        "spectra": Numbers("FR"),
        "floor": Numbers("NF"),
        "weights": Numbers("NF"),
        "noise": RECORDS["noise"],
    },
)
RECORDS["solution"] = Record(
    Solution,
    {
        "gain_map": RECORDS["gain_map"],
        "posterior_map": RECORDS["gain_map"],
        "reader": RECORDS["reader"],
        "ids": Numbers("R", "i"),
        "grid_indices": Numbers("R", "i", below="P"),
        "powers": Numbers("R"),
        "gains": Numbers("NR"),
        "spectra": Numbers("FR"),
        "activity": Numbers("TR"),
        "locations": Maybe(Numbers("RD")),
        "covariances": Maybe(Numbers("RDD")),
        "eta": Maybe(_REAL),
        "objective_history": Numbers("i"),
        "converged": _FLAG,
    },
)
RECORDS["batch"] = Record(
    StructuredCPCartographer,
    _PARAMETERS | _FIT | {"solution": RECORDS["solution"]},
    attributes=_FIT_ATTRIBUTES | {"solution": "_result"},
    build=builders.batch,
)
RECORDS["settings"] = Record(
    Settings,
    {
        "rank": Maybe(Count(1)),
        "floor": Maybe(Numbers("NF")),
        "noise": Choice({"auto": "auto", "gaussian": "gaussian", "gamma": "gamma"}),
        "lambda_b": _REAL,
        "lambda_c": _REAL,
        "max_iter": Count(1),
        "tol": _REAL,
    },
    unstored=("on_iteration",),
)
RECORDS["location"] = Record(
    Location,
    {
        "grid_index": Count(below="P"),
        "power": _REAL,
        "gains": Numbers("N"),
        "position": Maybe(Numbers("D")),
        "covariance": Maybe(Numbers("DD")),
        "field": RECORDS["field"],
    },
)
RECORDS["track"] = Record(
    Track,
    {
        "id": _COUNT,
        "gains": Numbers("N"),
        "gain_errors": Numbers("N"),
        "spectrum": Numbers("F"),
        "evidence": _REAL,
        "location": RECORDS["location"],
        "present": _FLAG,
    },
)
RECORDS["components"] = Record(
    Components,
    {
        "gains": Numbers("Nr"),
        "spectra": Numbers("Fr"),
        "activity": Numbers("kr"),
        "level": Numbers("N"),
        "shape": Numbers("F"),
        "ripple": Numbers("NF"),
        "locked": Numbers("r", "b"),
    },
)
RECORDS["exponent"] = Record(Exponent, {"mean": _REAL, "variance": _REAL})
RECORDS["environment"] = Record(
    Environment,
    {
        "shadowing": RECORDS["shadowing"],
        "eta_prior": RECORDS["exponent"],
        "eta_evidence": Numbers("r2"),
        "oddness": Numbers("N"),
    },
)
RECORDS["separation"] = Record(
    Separation,
    {
        "reader": RECORDS["reader"],
        "gain_errors": Numbers("NR"),
        "objective_history": Numbers("i"),
        "converged": _FLAG,
    },
)
RECORDS["follower"] = Record(
    Follower,
    {
        "links": RECORDS["links"],
        "settings": RECORDS["settings"],
        "lambda_p": _REAL,
        "estimates_floor": _FLAG,
        "tracks": Many(RECORDS["track"], "R"),
        "floor": Maybe(RECORDS["components"]),
        "environment": RECORDS["environment"],
        "n_ids": _COUNT,
        "separation": RECORDS["separation"],
        "freedom": _REAL,
    },
    attributes={"links": "search.links"},
    build=builders.follower,
)
RECORDS["monitor"] = Record(
    Monitor,
    {
        "usual": Numbers("52"),
        "pending": Many(Numbers("52"), "p"),
        "reader": RECORDS["reader"],
        "support": Count(1),
        "n_known": _COUNT,
        "gain_variances": Numbers("NR"),
        "templates": Numbers("FQ"),
        "projections": Many(Numbers("2NQ"), "j"),
    },
    build=builders.monitor,
)
RECORDS["readings"] = Record(
    SlotActivity, {"activity": Numbers("TR"), "precision": Numbers("TR"), "misfit": Numbers("T")}
)
RECORDS["window"] = Record(
    Window,
    {
        "follower": RECORDS["follower"],
        "monitor": RECORDS["monitor"],
        "threshold": Maybe(_REAL),
        "capacity": Count(1),
        "slots": Many(Numbers("NF"), "T"),
        "n_seen": Count(1),
        "fresh": _COUNT,
        "last_event": _COUNT,
        "next_refit": _COUNT,
        "readings": RECORDS["readings"],
        "squares": Numbers("T"),
        "covered": Numbers("NF", "b"),
        "loud": Numbers("R", "b"),
    },
    attributes={"capacity": "slots.maxlen"},
    build=builders.window,
)
RECORDS["stream"] = Record(
    OnlineCartographer,
    _STREAM_PARAMETERS
    | _FIT
    | {
        "window": RECORDS["window"],
        "given_sensors": Maybe(Numbers("ND", finite=True)),
        "paper_seed": Maybe(_COUNT),
        "started_with": Snapshot(tuple(_STREAM_PARAMETERS)),
        "window_history": Numbers("h", "i"),
        "residual_history": Numbers("h"),
        "change_points": Numbers("c", "i"),
        # Stored although derived, so that later releases predict from the file as this one does.
        "solution": Apart(RECORDS["solution"], "R"),
    },
    attributes=_FIT_ATTRIBUTES
    | {
        "window": "_window",
        "given_sensors": "_sensors",
        "paper_seed": "_paper_seed",
        "started_with": "_started_with",
        "window_history": "_sizes",
        "residual_history": "_residuals",
        "change_points": "_cuts",
        "solution": "_fitted",
    },
    unstored=("_result",),
    build=builders.stream,
)
RECORDS["channel"] = Record(
    Channel,
    {
        "sensors": Numbers("ND", finite=True),
        "eta": _REAL,
        "sensor_gains": Numbers("N"),
        "noise_floor": Numbers("N"),
        "floor_errors": Numbers("N"),
        "reliability": Numbers("N"),
        "variances": Numbers("N"),
        "field_variances": Numbers("N"),
        "anchors": Numbers("kD", finite=True),
        "field_weights": Numbers("Nk"),
        "shadowing_range": _REAL,
        "min_distance": _REAL,
        "n_bins": Count(1),
    },
)

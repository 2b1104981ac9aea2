"""What an export's headings and settings say of its traces, units and times."""

import numpy as np
import pytest

from sktensorcart.io import read_sweep
from sktensorcart.units import to_db

HERTZ = np.linspace(400e6, 430e6, 31)
DBM = -80.0 + np.arange(31) % 7


def points(spell):
    return "".join(f"{spell(hertz, dbm)}\n" for hertz, dbm in zip(HERTZ, DBM, strict=True))


def read(tmp_path, text):
    (path := tmp_path / "export.csv").write_text(text)
    sweep = read_sweep(path)
    np.testing.assert_allclose(sweep.frequencies, HERTZ)
    np.testing.assert_allclose(to_db(sweep.power[:, 0]), DBM, atol=0.02)
    return sweep


def test_named_traces_one_below_the_other_are_not_sweeps(tmp_path):
    text = "Y Axis Unit,dBm\nNumber of Points,31\n"
    text += "Trace Name,Trace A\nTrace Data\n" + points(lambda f, v: f"{f},{v}")
    text += "Trace Name,Trace B\nTrace Data\n" + points(lambda f, v: f"{f},{v + 9}")
    with pytest.warns(UserWarning, match="holds 2 traces"):
        assert read(tmp_path, text).power.shape == (31, 1)


@pytest.mark.parametrize(
    ("header", "spell"),
    [
        ("freqKHz,levelDbuv", lambda f, v: f"{f / 1e3},{v + 107}"),
        ("Frequency (Hz),Correction (dB),Level (dBm)", lambda f, v: f"{f},{f / 1e8},{v}"),
    ],
)
def test_headings_tell_the_level_and_the_units(tmp_path, header, spell):
    assert read(tmp_path, f"{header}\n{points(spell)}").power.shape == (31, 1)


def test_a_numbered_weekday_is_no_hour(tmp_path):
    text = "DATE,2022-08-02-02-14-30-05\n# Begin TRACE A Data\n"
    sweep = read(tmp_path, text + points(lambda f, v: f"P_0,{v} , {f / 1e6} ,MHz"))
    assert sweep.times[0] == np.datetime64("2022-08-02T14:30:05")


def test_frames_that_run_backwards_are_put_in_order(tmp_path):
    text = "x-Unit;Hz;\ny-Unit;dBm;\n"
    text += "Frame;0;\nTimestamp;31.Oct 2026;00:38:05\n" + points(lambda f, v: f"{f};{v + 9}")
    text += "Frame;-1;\nTimestamp;31.Oct 2026;00:38:04\n" + points(lambda f, v: f"{f};{v}")
    assert np.diff(read(tmp_path, text).times) == np.timedelta64(1, "s")

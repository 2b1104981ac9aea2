"""The streaming example runs and saves an animation."""

import re
import runpy
import sys

import pytest
from PIL import Image

from tests.support import CHECKOUT

EXAMPLE = CHECKOUT / "examples" / "streaming.py"


@pytest.mark.example
def test_it_cuts_at_the_moves_and_saves_a_frame_every_three_slots(monkeypatch, capsys, tmp_path):
    output = tmp_path / "stream.gif"
    monkeypatch.setattr(sys, "argv", ["streaming.py", str(output), "--period", "5"])
    runpy.run_path(str(EXAMPLE), run_name="__main__")
    cuts = re.search(r"cuts at \[(.*?)\]", capsys.readouterr().out)[1].split()
    assert {"5", "10"} <= set(cuts)
    with Image.open(output) as animation:
        assert animation.n_frames == 5

"""A measured frequency is one bin, and frequencies that were tuned to stay apart."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sktensorcart.io.tables.reading_rows import merge_channels
from tests.support.logged_tables import assert_levels, long, read

SEEDS = st.integers(0, 999)


@pytest.mark.parametrize("cells", ["{0:.3f},,", ",{1:.3f},{2:.3f}"])
def test_packets_in_megahertz_are_one_bin(tmp_path, cells):
    header, *rows = long()
    carriers = np.random.default_rng(0).normal(433.92, 0.005, len(rows))
    rows = [
        f"{row},{(cells if n % 2 else '{0:.3f},,').format(f, f - 0.04, f + 0.04)}"
        for n, (row, f) in enumerate(zip(rows, carriers, strict=True))
    ]
    campaign = read(tmp_path, [f"{header},freq,freq1,freq2", *rows])
    assert campaign.frequencies.tolist() == [433.92e6]
    assert_levels(campaign)


@settings(max_examples=30)
@given(seed=SEEDS, spread=st.sampled_from([1.5e3, 3e3, 5e3]))
def test_jitter_is_merged_within_each_channel(seed, spread):
    rng = np.random.default_rng(seed)
    true = rng.choice([868.1e6, 868.3e6, 868.5e6, np.nan], 400)
    merged = merge_channels(np.round(rng.normal(true, spread), -3))
    np.testing.assert_allclose(merged, true, atol=1e3)
    assert len(np.unique(merged)) == 4


@settings(max_examples=30)
@given(seed=SEEDS, step=st.sampled_from([6.25e3, 12.5e3, 200e3]), n=st.integers(1, 200))
def test_a_plan_of_channels_stays(seed, step, n):
    hertz = 446e6 + step * np.random.default_rng(seed).integers(0, 16, n)
    np.testing.assert_array_equal(merge_channels(hertz), hertz)


def test_narrow_channels_that_jitter_stay_apart():
    rng = np.random.default_rng(1)
    true = 446e6 + 12.5e3 * rng.integers(0, 8, 400)
    merged = merge_channels(rng.normal(true, 300))
    np.testing.assert_allclose(merged, true, atol=600)
    assert len(np.unique(merged)) == 8


@settings(max_examples=30)
@given(seed=SEEDS, step=st.sampled_from([10, 976.56, 2e3]), n_bins=st.integers(2, 60))
def test_a_fine_sweep_stays(seed, step, n_bins):
    rng, hertz = np.random.default_rng(seed), np.tile(433e6 + step * np.arange(n_bins), 12)
    gapped = hertz[rng.random(len(hertz)) > 0.2 * (n_bins > 12)]
    for rows in (hertz, rng.permutation(hertz), gapped):
        np.testing.assert_array_equal(merge_channels(rows), rows)

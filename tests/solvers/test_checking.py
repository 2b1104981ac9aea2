"""What a fit leaves is measured in single precision, whatever the unit of power."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sktensorcart.solvers.checking import Sample
from sktensorcart.solvers.sites.mixing import deviance


def faded(unit=1.0, n_bins=12, rank=2):
    rng = np.random.default_rng(0)
    gains, spectra, activity = (rng.exponential(size=(n, rank)) for n in (9, n_bins, 5))
    reader = SimpleNamespace(gains=unit * gains, spectra=spectra, floor=np.full((9, n_bins), unit))
    signal = np.einsum("nr,fr,tr->nft", reader.gains, spectra, activity)
    readings = (signal + unit) * rng.exponential(size=signal.shape)
    readings[rng.random(signal.shape) < 0.1] = np.nan
    sample = Sample(readings, np.arange(5), np.ones(5, bool), rng.random((9, 2)))
    return sample, reader, activity, signal


@pytest.mark.parametrize("unit", [1e-100, 1.0, 1e100])
@pytest.mark.parametrize(("n_bins", "rank"), [(1, 2), (12, 2), (12, 0)])
def test_the_loss_is_that_of_double_precision(unit, n_bins, rank):
    sample, reader, activity, signal = faded(unit, n_bins, rank)
    cushion, gaps = sample.cushion[:, None, None], np.isnan(sample.readings)
    mean = signal + unit + cushion
    power = np.where(gaps, mean, sample.readings + cushion)
    heard = np.square(np.maximum(1 - 2 * cushion / np.maximum(power, mean), 0) * ~gaps).sum(axis=0)
    wider = np.pad(signal, [(0, 0), (1, 1), (0, 0)])
    leakage = (np.max([wider[:, :-2], signal, wider[:, 2:]], axis=0) - signal) / 2
    loss = deviance((power + leakage) / (mean + leakage)).sum(axis=0) / (heard + 2)
    left = sample.left_by(reader, activity)
    assert_allclose(left.heard, heard.T, atol=1e-4)
    assert_allclose(left.loss, loss.T, atol=1e-4)


@pytest.mark.filterwarnings("error")
def test_a_burst_beyond_single_precision_is_unexplained():
    sample, reader, activity, _ = faded()
    sample.readings[:, 3, 2] = 1e60
    left = sample.left_by(reader, activity)
    assert np.isfinite(left).all() and left.unexplained[2, 3]

"""A campaign makes the array of its sparse readings only when it is asked for."""

import pickle
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sktensorcart.io import Campaign, ReadError, limits
from sktensorcart.io.campaign import changed, sparse_tensor
from sktensorcart.io.sparse_tensor import SparseTensor


@pytest.fixture
def tensor():
    rng = np.random.default_rng(0)
    return np.where(rng.random((3, 4, 5)) < 0.3, rng.random((3, 4, 5)), np.nan)


@pytest.fixture
def campaign(tensor):
    times = np.arange(5).astype("datetime64[us]")
    places = np.eye(3, 2), list("abc")
    return Campaign(SparseTensor.of_array(tensor), *places, np.arange(4.0), times, None)


def test_the_array_is_made_once_and_changes_to_it_count(campaign, tensor):
    assert_array_equal(campaign.tensor, tensor)
    campaign.tensor[:] = np.nan
    campaign.tensor[2, 1, 4] = 7.0
    held = sparse_tensor(campaign)
    assert_array_equal([held.sensors, held.bins, held.slots, held.power], [[2], [1], [4], [7]])


@pytest.mark.parametrize("at_once", [1, 40, 1000])
def test_an_array_is_collected_in_blocks_of_any_size(tensor, monkeypatch, at_once):
    monkeypatch.setattr("sktensorcart.io.sparse_tensor._AT_ONCE", at_once)
    assert_array_equal(SparseTensor.of_array(np.ma.masked_invalid(tensor)).to_array(), tensor)


def test_a_sparse_campaign_is_a_frozen_dataclass(campaign, tensor):
    assert_array_equal(pickle.loads(pickle.dumps(campaign)).tensor, tensor)
    assert_array_equal(replace(campaign, utc=True).tensor, tensor)
    assert replace(campaign, tensor=tensor).tensor is tensor
    with pytest.raises(FrozenInstanceError):
        campaign.tensor = tensor


def test_only_the_array_is_refused_for_its_size(campaign, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ENTRIES", 59)
    copy = pickle.loads(pickle.dumps(changed(campaign, utc=True)))
    assert copy.shape == (3, 4, 5)
    assert "readings in shape (3, 4, 5)" in repr(copy)
    with pytest.raises(ReadError, match="tensor would have 3 x 4 x 5 entries"):
        _ = copy.tensor

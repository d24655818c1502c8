"""Tiles, their searches, and columns that share a transform."""

import numpy as np
import pytest
import xarray as xr
from helpers import key
from oceans import letkf, sightings
from scipy.spatial.distance import cdist

import fetpf_jax as fj
from fetpf_jax.localization.neighbours import FAR, gaspari_cohn
from fetpf_jax.offline import tiling
from fetpf_jax.offline.search import Reach, Surface


@pytest.mark.parametrize("stretch", [0.0, 3.0])
@pytest.mark.parametrize("period", [0.0, 10.0])
def test_a_search_finds_all_in_reach_and_no_other(period, stretch):
    rng = np.random.default_rng(0)
    seen, places = rng.uniform(0, 10, (2, 300, 3)) * [1, 1, 0.1]
    places[:50], places[50:100, :2] = seen[:50], places[100:150, :2]
    nearby = Reach(Surface(True, (period, period)), seen, None, 1.5, stretch, 1.0)(places)

    apart = abs(places[:, None] - seen) * [1, 1, stretch]
    if period:
        apart[..., :2] = np.minimum(apart[..., :2], period - apart[..., :2])
    for indices, found, true in zip(*nearby[:2], np.linalg.norm(apart, axis=2), strict=True):
        assert (np.diff(found) >= 0).all()
        assert sorted(indices[found < 1.5]) == np.flatnonzero(true < 1.5).tolist()
        np.testing.assert_allclose(found[found < FAR], true[indices[found < FAR]], atol=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_tiles_hold_every_variable_and_groups_stay_in_their_column(seed, monkeypatch):
    monkeypatch.setattr(tiling, "_SMALL", 0)
    rng = np.random.default_rng(seed)
    column = rng.permutation(np.repeat(np.arange(40), rng.integers(1, 10 + 20 * seed, 40)))
    places = np.column_stack([column // 7, column % 7, rng.normal(size=len(column))])
    tiles, shared, size = tiling.Tiling.of(places, 101, may_share=True)
    assert shared > 1 and size % shared == 0 and max(map(len, tiles)) <= size
    assert set(np.hstack(tiles)) == set(range(len(places)))
    assert not any(np.ptp(column[tile].reshape(-1, shared), axis=1).any() for tile in tiles)


def test_a_tile_with_more_observations_than_the_sample_had_loses_none():
    assert [tiling.Widths([64, 16]).fitting(x) for x in (1, 16, 17, 64, 65)] == [16, 16, 64, 64, 91]


@pytest.mark.parametrize("error", [0.5, 1e-4])
def test_shared_transforms_give_the_textbook_letkf_over_an_uneven_bottom(error, monkeypatch):
    monkeypatch.setattr(tiling, "_SMALL", 0)
    rng, count = np.random.default_rng(0), 15
    wet = np.arange(12)[:, None, None] < rng.integers(1, 13, (6, 7))
    values = np.where(wet, rng.normal(size=(count, 12, 6, 7)), np.nan)
    coordinates = {"depth": np.arange(12.0), "y": np.arange(6.0), "x": np.arange(7.0)}
    members = xr.Dataset({"salt": (("member", *coordinates), values)}, coordinates)
    y, x = np.divmod(rng.choice(42, 20, replace=False), 7)
    table = sightings("salt", y, x, rng.normal(size=20), error, level=0.0)
    table = table.rename(columns={"latitude": "y", "longitude": "x"})
    result = fj.analyse(key(), members, table, letkf(1.0), tile_size=100, outlier=np.inf)

    predicted, columns = values[:, 0, y, x], list(np.ndindex(6, 7))
    tapers = gaspari_cohn(cdist(columns, np.c_[y, x]) / 1.82)
    for (i, j), taper in zip(columns, np.sqrt(tapers) / error, strict=True):
        left, signals, right = np.linalg.svd((predicted - predicted.mean(0)) * taper, False)
        innovation = right @ (taper * (table["value"].values - predicted.mean(0)))
        gain = left @ (signals / (signals**2 + count - 1) * innovation)
        root = left / np.sqrt(1 + signals**2 / (count - 1)) @ left.T
        centre = values[:, :, i, j].mean(axis=0)
        expected = centre + (root + gain) @ (values[:, :, i, j] - centre)
        np.testing.assert_allclose(result.members["salt"][:, :, i, j], expected, atol=1e-8)

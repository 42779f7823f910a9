"""A standard normal density, with blemishes that carry next to no mass, becomes a train at little cost."""

import numpy as np
import pytest
from scipy import stats

from cmeframework import ParameterSpace
from cmeframework.inference.methods import tabulation
from cmeframework.inference.posterior.map_fitting import linear_map
from cmeframework.inference.posterior.weighted_sample import WeightedSample
from cmeframework.spaces.coordinates import IDENTITY


def tabulated(log_density, size):
    space = ParameterSpace({f"k{i}": stats.norm() for i in range(size)})
    corners = np.sqrt(size) * np.vstack([np.eye(size), -np.eye(size)])
    mapping, wider = (
        linear_map(space, WeightedSample.weighted(width * corners, np.zeros(2 * size)), [IDENTITY] * size)
        for width in (0.9, 1.2)
    )
    return tabulation.tabulate(log_density, mapping, wider, 0.35, np.random.default_rng(0))


def normal(points):
    return -(points**2 + np.log(2 * np.pi)).sum(axis=1) / 2


def ripples(points):
    """They have no low rank."""
    return np.sin(40 * (points @ np.sqrt([2, 3, 5, 7])) ** 2)


def in_the_corners(points):
    far = (np.abs(points) > 6).all(axis=1) & (np.abs(points) < 14).all(axis=1)
    return np.where(far, ripples(points) - 22, normal(points))


@pytest.fixture
def grids(monkeypatch):
    sizes, cross = [], tabulation.cross
    monkeypatch.setattr(tabulation, "cross", lambda *x, **y: sizes.append(x[1][0]) or cross(*x, **y))
    return sizes


def test_blemishes_without_mass_do_not_matter(grids):
    component, error = tabulated(in_the_corners, 4)
    assert max(component.spline.train.ranks) <= 2
    assert error.excess < 0.35
    assert component.log_mass == pytest.approx(0, abs=0.005)
    np.testing.assert_allclose(component.weighted_sample.mean, 0, atol=0.01)
    np.testing.assert_allclose(component.weighted_sample.covariance, np.eye(4), atol=0.015)
    assert len(grids) == 1


def test_a_train_that_is_good_enough_need_not_have_converged(grids, monkeypatch):
    monkeypatch.setattr(tabulation, "_RESOLUTIONS", ((5.5, 28, 1e-9), (6.5, 56, 1e-9)))
    component, error = tabulated(lambda points: normal(points) + 1e-3 * ripples(points), 4)
    assert error.excess < 0.35
    assert component.log_mass == pytest.approx(0, abs=0.005)
    assert len(grids) == 1


def test_a_density_without_low_rank_is_given_up_on_the_first_grid(grids):
    assert tabulated(lambda points: normal(points) + ripples(points), 4)[1].excess > 1
    assert len(grids) == 1

import numpy as np
import pytest

from cmeframework.errors import ModelError, TooLargeError
from cmeframework.tt import cross

FUNCTIONS = {
    "saturating": lambda x: x[:, 0] * x[:, 2] / (3 + x.sum(axis=1)),
    "threshold": lambda x: 1.0 * (x[:, 0] + x[:, 2] > 25),
    "far ends": lambda x: np.minimum(x[:, 0], x[:, -1]),
    "peak": lambda x: np.exp(-((x - 7) ** 2).sum(axis=1) / 3 - (x[:, 0] - x[:, 1]) ** 2 / 4),
    "zero": lambda x: np.zeros(len(x)),
}


@pytest.mark.parametrize("shape", [(4, 5, 6), (20, 15, 24, 12)])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_cross_matches_every_entry(name, shape):
    dense = FUNCTIONS[name](np.indices(shape).reshape(len(shape), -1).T).reshape(shape)
    result = cross(FUNCTIONS[name], shape, 1e-8, np.random.default_rng(0))
    assert np.linalg.norm(result.train.to_dense() - dense) <= 1e-8 * np.linalg.norm(dense)
    assert result.error <= 1e-8


def test_thirty_modes_need_few_entries():
    rng = np.random.default_rng(0)
    result = cross(lambda x: np.sin(x.sum(axis=1) / 7), [10] * 30, 1e-10, rng)
    rows = rng.integers(10, size=(100, 30))
    assert result.train.entries(rows) == pytest.approx(np.sin(rows.sum(axis=1) / 7), abs=1e-9)
    assert max(result.train.ranks) == 2
    assert result.evaluations < 30_000


def test_hints_find_a_needle():
    needle = [3, 17, 40, 9, 21]
    result = cross(
        lambda x: (x == needle).all(axis=1), [50] * 5, 1e-10, np.random.default_rng(0), hints=[needle]
    )
    assert [result.train.entries([needle])[0], result.train.norm()] == pytest.approx([1, 1])


def test_a_budget_ends_the_sweeps_with_the_last_train():
    def function(x):
        return 1 + 1e-4 * np.sin(x.prod(axis=1))

    result = cross(function, [30] * 4, 1e-9, np.random.default_rng(0), max_evaluations=20_000, strict=False)
    assert not result.converged
    assert result.evaluations < 25_000
    assert result.train.to_dense() == pytest.approx(1, abs=0.01)


def test_failures_are_named():
    rng = np.random.default_rng(0)
    with pytest.raises(TooLargeError, match=r"error .* ranks \(1, 3, 3, 1\)"):
        cross(lambda x: rng.random(len(x)), [20] * 3, 1e-6, rng, max_rank=3)
    with pytest.raises(ModelError, match=r"nan at the index \[2, "):
        cross(lambda x: np.where(x[:, 0] == 2, np.nan, 1), [20] * 3, 1e-6, rng)
    with pytest.raises(ModelError, match="one value a row"):
        cross(lambda x: x, [20] * 3, 1e-6, rng)

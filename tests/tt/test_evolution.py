from functools import reduce

import numpy as np
import pytest
from scipy.linalg import expm

from cmeframework.engines.train.schemes import time_scheme
from cmeframework.tt import TensorTrain
from cmeframework.tt.banded import BandedOperator, bands_of_map
from cmeframework.tt.evolution import Limits, SweepHistory, Sweeps
from cmeframework.tt.local_bases import extended_basis
from cmeframework.tt.local_solvers import TimeSystem
from cmeframework.tt.products import cores_of_entries, rounded_hadamard

SHAPE = (5, 4, 6, 3)


def random_operator(seed):
    """Products that share factors, and the same sum as a matrix."""
    rng = np.random.default_rng(seed)
    choices = [[(rng.integers(-1, 3), rng.random(size)) for _ in range(2)] for size in SHAPE]
    products, matrix = [], 0
    for _ in range(10):
        chosen = {int(k): choices[k][rng.integers(2)] for k in rng.choice(4, rng.integers(4), replace=False)}
        coefficient = rng.normal()
        products.append((coefficient, {k: (band,) for k, band in chosen.items()}))
        factors = [
            np.eye(n, k=-chosen[k][0]) * chosen[k][1] if k in chosen else np.eye(n)
            for k, n in enumerate(SHAPE)
        ]
        matrix = matrix + coefficient * reduce(np.kron, factors)
    return BandedOperator.from_products(products, SHAPE), matrix


@pytest.mark.parametrize("seed", range(8))
def test_banded_operator_is_the_sum_of_its_products(seed):
    operator, matrix = random_operator(seed)
    np.testing.assert_allclose(operator.to_operator().to_dense(), matrix, atol=1e-13)
    np.testing.assert_allclose(operator.transposed().to_operator().to_dense(), matrix.T, atol=1e-13)
    tilts = [np.linspace(0, 2, size) for size in SHAPE]
    scale = reduce(np.kron, map(np.exp, tilts))
    tilted = operator.tilted(tilts).to_operator().to_dense()
    np.testing.assert_allclose(tilted, scale[:, None] * matrix / scale, atol=1e-12)


def test_a_map_becomes_bands():
    bands = bands_of_map(np.array([2, 2, 2, 7]), np.array([1.0, 2, 3, 4]))
    matrix = BandedOperator.from_products([(1.0, {0: bands})], [4]).to_operator().to_dense()
    assert matrix.tolist() == [[0, 0, 0, 0], [0, 0, 0, 0], [1, 2, 3, 0], [0, 0, 0, 0]]


@pytest.mark.parametrize("seed", range(3))
def test_sweeps_reach_the_matrix_exponential(seed):
    operator, matrix = random_operator(seed)
    start = TensorTrain.random(SHAPE, 1, np.random.default_rng(seed))
    start = (start / start.norm()).orthogonalize(0)
    scheme = time_scheme("chebyshev", 10)
    integral = np.linalg.solve(scheme.stiffness, scheme.mass)
    time = TimeSystem(
        1.0, [integral], [1.0], scheme.constant, scheme.end, scheme.values(np.linspace(0, 1, 12))
    )
    sweeps = Sweeps([operator], time, start.cores, Limits(1e-9, 1e-9, 100, 1e9), SweepHistory())
    sweeps.begin()
    while not sweeps.sweep():
        pass
    exact = expm(matrix) @ start.to_dense().ravel()
    end = TensorTrain(sweeps.trajectory().at(scheme.end)).to_dense().ravel()
    assert np.linalg.norm(end - exact) < 1e-8 * np.linalg.norm(exact)


def test_rounded_hadamard_product_grows_its_sketch():
    rng = np.random.default_rng(0)
    first, second = (TensorTrain.random((7, 8, 8, 7), 7, rng) for _ in range(2))
    exact = first.to_dense() * second.to_dense()
    product = TensorTrain(rounded_hadamard(first.cores, second.cores, 1e-10))
    assert np.linalg.norm(product.to_dense() - exact) < 1e-9 * np.linalg.norm(exact)


def test_train_of_listed_entries():
    rng = np.random.default_rng(1)
    dense = rng.random(SHAPE) * (rng.random(SHAPE) < 0.1)
    cores = cores_of_entries(np.argwhere(dense), dense[dense != 0], SHAPE, 1e-12)
    np.testing.assert_allclose(TensorTrain(cores).to_dense(), dense, atol=1e-11)


def test_enrichment_by_round_off_keeps_the_basis_orthonormal():
    basis = np.eye(6, 3) * (1 + 1e-13)  # projecting on it leaves a trace of its own columns
    extended = extended_basis(basis, np.eye(6, 2), 2)
    np.testing.assert_allclose(extended.T @ extended, np.eye(extended.shape[1]), atol=1e-12)

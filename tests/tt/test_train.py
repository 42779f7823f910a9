import numpy as np
import pytest
from numpy.testing import assert_allclose

from cmeframework.errors import ModelError, SolverError
from cmeframework.tt import TensorTrain, TTOperator, digit_sizes, quantize, unquantize

SHAPES = [(5,), (3, 4), (4, 1, 6, 3)]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def random_operator(shape, rng):
    train = TensorTrain.random([size**2 for size in shape], 2, rng)
    return TTOperator(core.reshape(len(core), n, n, -1) for core, n in zip(train.cores, shape, strict=True))


@pytest.mark.parametrize("shape", SHAPES)
def test_arithmetic_matches_dense(shape, rng):
    a, b = rng.normal(size=(2, *shape))
    x, y = TensorTrain.from_dense(a), TensorTrain.from_dense(b)
    assert_allclose((np.float64(2) * x - y / 4 + x * y).to_dense(), 2 * a - b / 4 + a * b, atol=1e-12)
    assert_allclose(x.kron(y).to_dense(), np.multiply.outer(a, b), atol=1e-12)
    assert_allclose([x.dot(y), x.norm(), x.sum()], [np.vdot(a, b), np.linalg.norm(a), a.sum()])


@pytest.mark.parametrize("shape", SHAPES)
def test_operators_match_dense(shape, rng):
    first, second, x = (
        random_operator(shape, rng),
        random_operator(shape, rng),
        TensorTrain.random(shape, 3, rng),
    )
    a, b, v = first.to_dense(), second.to_dense(), x.to_dense().ravel()
    assert_allclose((first @ x).to_dense().ravel(), a @ v, atol=1e-13)
    assert_allclose((first.T @ second - first * second).to_dense(), a.T @ b - a * b, atol=1e-13)
    assert_allclose(first.kron(second).to_dense(), np.kron(a, b), atol=1e-13)
    assert_allclose(TTOperator.from_dense(a, shape).to_dense(), a, atol=1e-13)
    assert_allclose(
        (TTOperator.diagonal(x) + TTOperator.identity(shape)).to_dense(), np.diag(v + 1), atol=1e-13
    )


def test_rank_one_operator_is_the_kronecker_product(rng):
    a, b = rng.normal(size=(2, 3)), rng.normal(size=(4, 5))
    assert_allclose(TTOperator.rank_one([a, b]).to_dense(), np.kron(a, b))


@pytest.mark.parametrize(("tol", "max_rank"), [(0.3, None), (1e-3, None), (1e-8, None), (0, 2)])
def test_rounding_reports_what_it_discards(tol, max_rank):
    dense = 1 / (1 + np.indices((9, 8, 7, 9)).sum(axis=0))
    rounded, discarded = TensorTrain.from_dense(dense).round(tol, max_rank)
    assert discarded == pytest.approx(
        np.linalg.norm(rounded.to_dense() - dense) / np.linalg.norm(dense), rel=1e-4
    )
    assert max(rounded.ranks) == max_rank if max_rank else discarded <= tol


def test_rounding_survives_zero_and_overflow():
    zero, discarded = (0 * TensorTrain.rank_one([[1, 2], [3, 4]])).round(1e-8)
    assert (zero.norm(), discarded) == (0, 0)
    ones = TensorTrain.rank_one([np.ones(64)] * 500)
    rounded, _ = (ones + ones).round(1e-10)
    assert max(rounded.ranks) == 1
    assert rounded.entries(np.zeros((1, 500))) == pytest.approx(2)


def test_orthogonalize(rng):
    x = TensorTrain.random((3, 4, 5), 3, rng)
    y = x.orthogonalize(1)
    assert_allclose(y.to_dense(), x.to_dense(), atol=1e-14)
    assert_allclose(y.cores[0][0].T @ y.cores[0][0], np.eye(3), atol=1e-14)
    assert_allclose(y.cores[2][..., 0] @ y.cores[2][..., 0].T, np.eye(3), atol=1e-14)


@pytest.mark.parametrize("count", [0, 3, 20_000])
def test_entries(count, rng):
    x = TensorTrain.random((4, 5, 6), 3, rng)
    rows = rng.integers(x.shape, size=(count, 3))
    assert_allclose(x.entries(rows), x.to_dense()[tuple(rows.T)], atol=1e-14)


def test_contract(rng):
    x = TensorTrain.random((2, 3, 4, 5), 3, rng)
    u, w = rng.normal(size=2), rng.normal(size=5)
    assert_allclose(x.contract([u, None, None, w]).to_dense(), np.einsum("ijkl,i,l", x.to_dense(), u, w))


def test_samples_follow_the_entries(rng):
    dense = rng.random((3, 4, 2)) * (rng.random((3, 4, 2)) > 0.3)
    rows = TensorTrain.from_dense(dense).sample(200_000, rng)
    counts = np.zeros(dense.shape)
    np.add.at(counts, tuple(rows.T), 1)
    assert_allclose(counts / len(rows), dense / dense.sum(), atol=3e-3)
    assert not counts[dense == 0].any()


@pytest.mark.parametrize("pad", [False, True])
def test_quantize_any_size(pad, rng):
    shape = (12, 1, 7, 8)
    for tensor in TensorTrain.random(shape, 3, rng), random_operator(shape, rng):
        split = quantize(tensor, pad=pad)
        assert split.shape == sum((digit_sizes(size, pad) for size in shape), ())
        assert_allclose(unquantize(split, shape).to_dense(), tensor.to_dense(), atol=1e-13)
        if not pad:
            assert_allclose(split.to_dense().ravel(), tensor.to_dense().ravel(), atol=1e-13)


def test_quantized_ranks_are_those_of_theory():
    assert max(quantize(TensorTrain.rank_one([np.sin(np.arange(3**7) / 50)]), 1e-12).ranks) == 2
    laplacian = np.eye(64, k=1) - 2 * np.eye(64) + np.eye(64, k=-1)
    assert max(quantize(TTOperator.rank_one([laplacian]), 1e-12).ranks) == 3
    assert quantize(TensorTrain.rank_one([np.ones(4)] * 2), modes=[1]).shape == (4, 2, 2)


def test_bad_input_is_named():
    x = TensorTrain.rank_one([[1, 2], [3, 4]])
    with pytest.raises(ModelError, match="share a rank"):
        TensorTrain([np.ones((1, 2, 3)), np.ones((2, 2, 1))])
    with pytest.raises(ModelError, match="differ"):
        x + x.kron(x)
    with pytest.raises(ModelError, match="cannot act"):
        TTOperator.identity((2, 3)) @ x
    with pytest.raises(ModelError, match="inside"):
        x.entries([[0, -1]])
    with pytest.raises(ModelError, match="not the digits"):
        unquantize(x, (8,))
    with pytest.raises(SolverError, match="NaN"):
        (x * np.nan).round(1e-6)

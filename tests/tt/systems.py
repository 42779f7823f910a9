"""Linear systems for the tests of both AMEn solvers."""

import numpy as np

from cmeframework.engines.train.schemes import time_scheme
from cmeframework.tt import TensorTrain, TTOperator, quantize


def kronecker_sum(matrices):
    return TTOperator.sum_of(
        TTOperator.rank_one([m if j == k else np.eye(len(m)) for j, m in enumerate(matrices)])
        for k in range(len(matrices))
    ).round(1e-14)[0]


def convection(size=10, modes=3):
    matrix = 2 * np.eye(size) - 1.6 * np.eye(size, k=-1) - 0.4 * np.eye(size, k=1)
    return kronecker_sum([matrix] * modes), TensorTrain.random([size] * modes, 2, np.random.default_rng(1))


def space_time():
    """One step of A -> B from a point mass: the guess and the right-hand side say little of the answer."""
    size, scheme = 16, time_scheme("chebyshev", 4)
    counts, eye = np.diag(np.arange(size, dtype=float)), np.eye(size)
    generator = TTOperator.rank_one([np.eye(size, k=1) @ counts, np.eye(size, k=-1)])
    generator -= TTOperator.rank_one([counts, eye])
    operator = TTOperator.rank_one([eye, eye, scheme.stiffness]) - generator.kron(
        TTOperator.rank_one([scheme.mass])
    )
    return operator, TensorTrain.rank_one([eye[12], eye[1], scheme.start])


def quantized_space_time():
    return tuple(map(quantize, space_time()))


def one_mode():
    return convection(modes=1)


SYSTEMS = [convection, space_time, quantized_space_time, one_mode]

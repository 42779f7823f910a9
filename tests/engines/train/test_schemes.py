import numpy as np
import pytest
from scipy.linalg import expm

from cmeframework.engines.train.schemes import time_scheme
from cmeframework.errors import ModelError

A = np.array([[-1.0, 0.5, 0.0], [1.0, -2.5, 0.3], [0.0, 2.0, -0.3]])
START = np.array([1.0, 0.0, 0.0])
SCHEMES = [("implicit_euler", 4), ("crank_nicolson", 4), ("chebyshev", 2), ("chebyshev", 3)]


def step(scheme, p, dt, mass):
    system = np.kron(np.eye(3), scheme.stiffness) - dt * np.kron(A, mass)
    return np.linalg.solve(system, np.kron(p, scheme.start)).reshape(3, -1)


def final_error(scheme, steps):
    """At t = 1, for dp/dt = (1 + cos t) A p."""
    p, dt = START, 1 / steps
    for k in range(steps):
        p = step(scheme, p, dt, scheme.weighted_mass(lambda s, k=k: 1 + np.cos((k + s) * dt))) @ scheme.end
    return np.abs(p - expm((1 + np.sin(1)) * A) @ START).max()


@pytest.mark.parametrize(("name", "size"), SCHEMES)
def test_measured_order_is_the_declared_one(name, size):
    scheme = time_scheme(name, size)
    assert np.log2(final_error(scheme, 32) / final_error(scheme, 64)) == pytest.approx(scheme.order, abs=0.1)


def test_chebyshev_error_falls_exponentially():
    errors = np.array([final_error(time_scheme("chebyshev", size), 1) for size in range(2, 10)])
    assert (errors[2:] < errors[:-2] / 20).all()
    assert errors[-1] < 1e-9


def test_values_inside_a_step():
    scheme = time_scheme("chebyshev", 12)
    inside = step(scheme, START, 1.0, scheme.mass) @ scheme.values([0.3])[0]
    assert inside == pytest.approx(expm(0.3 * A) @ START, abs=1e-9)


@pytest.mark.parametrize(("name", "size"), SCHEMES)
def test_indicator_falls_with_its_order(name, size):
    scheme = time_scheme(name, size)
    finer = scheme.refinement

    def indicator(dt):
        p = step(scheme, START, dt, scheme.mass)
        return np.linalg.norm(
            p @ finer.stiffness.T - dt * A @ p @ finer.mass.T - np.outer(START, finer.start)
        )

    assert np.log2(indicator(0.02) / indicator(0.01)) == pytest.approx(finer.order, abs=0.1)


def test_bad_settings_are_named():
    with pytest.raises(ModelError, match="Did you mean 'crank_nicolson'"):
        time_scheme("crank-nicolson", 4)
    with pytest.raises(ModelError, match="at least 2"):
        time_scheme("chebyshev", 1)

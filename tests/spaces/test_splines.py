import numpy as np
import pytest
from scipy.integrate import quad

from cmeframework.errors import ModelError
from cmeframework.spaces.splines import BSplineBasis


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_functions_sum_to_one_inside_and_vanish_outside(degree):
    basis = BSplineBasis(-1, 2, 9, degree)
    sums = basis.values([-1.01, -1, 0.3, 2, 2.01, np.nan]).sum(axis=1)
    np.testing.assert_allclose(sums, [0, 1, 1, 1, 0, 0], atol=1e-14)


def test_integrals_match_adaptive_quadrature():
    basis = BSplineBasis(0.5, 2, 7)

    def integral(function, upper=2):
        return quad(lambda x: function(x, basis.values(x)[0]), 0.5, upper, points=basis.breaks[1:3])[0]

    assert basis.integrals[1] == pytest.approx(integral(lambda x, v: v[1]))
    assert basis.integrals_up_to([1.3])[0, 3] == pytest.approx(integral(lambda x, v: v[3], 1.3))
    assert basis.mass[2, 3] == pytest.approx(integral(lambda x, v: v[2] * v[3]))
    assert basis.galerkin(np.exp)[2, 4] == pytest.approx(integral(lambda x, v: np.exp(x) * v[2] * v[4]))


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("way", ["project", "interpolate"])
def test_order_of_approximation(degree, way):
    points, errors = np.linspace(0, 3, 999), []
    for pieces in (20, 40):
        basis = BSplineBasis(0, 3, pieces + degree, degree)
        coefficients = basis.project(np.sin) if way == "project" else basis.interpolate(np.sin(basis.nodes))
        errors.append(np.abs(basis.values(points) @ coefficients - np.sin(points)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.2)


@pytest.mark.parametrize("arguments", [(1, 1, 5), (0, np.inf, 5), (0, 1, 2), (0, 1, 5, 0)])
def test_bad_bases_are_refused(arguments):
    with pytest.raises(ModelError, match="B-spline basis needs"):
        BSplineBasis(*arguments)

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import cmeframework as cme

REACTIONS = [cme.Reaction("0 -> X", rate="k + leak"), cme.Reaction("X -> 0", rate="g")]
SPACE = cme.StateSpace(cme.ReactionNetwork({"X": 0}, {"k": 8, "g": 0.5, "leak": 0}, REACTIONS))


def poisson(time):
    """The mean, and its derivatives in k, g and leak."""
    mean = 16 * -np.expm1(-0.5 * time)
    return mean, np.array([mean / 8, 16 * time * np.exp(-0.5 * time) - mean / 0.5, mean / 8])


def test_births_and_deaths_have_their_closed_forms():
    found = cme.TimeIntegrator(SPACE).sensitivities([3, 1])
    for time in (3, 1):
        mean, slopes = poisson(time)
        np.testing.assert_allclose(found.mean().loc[time, "X"], slopes, rtol=1e-4)
        np.testing.assert_allclose(found.std().loc[time, "X"], slopes / 2 / mean**0.5, rtol=1e-4)
        marginal = found.marginal("X", time)
        counts = marginal.index.to_numpy()
        expected = np.outer(stats.poisson.pmf(counts, mean) * (counts / mean - 1), slopes)
        np.testing.assert_allclose(marginal, expected, atol=3e-5)
        np.testing.assert_allclose(found.probability("X > 4").loc[time], expected[5:].sum(axis=0), atol=3e-5)
    assert list(marginal) == ["k", "g", "leak"] and (found.error < 1e-4).all()
    assert len(found.plot().lines) == 4 and len(found.plot("X", of="probability")) == 2
    plt.close("all")


def test_an_unknown_parameter_is_named():
    with pytest.raises(cme.ModelError, match="leak"):
        cme.TimeIntegrator(SPACE).sensitivities([1], ["leek"])

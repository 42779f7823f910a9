"""What only the tensor-train engine has: its schemes, formats and backends."""

import numpy as np
import pytest
from scipy import stats

import cmeframework as cme
from benchmarks import networks
from benchmarks.problems import PROBLEMS
from tests.dense import DenseChain
from tests.optional import needs_ttpy

BOX = {"M": 8, "P": 12}
GENE = cme.ReactionNetwork(
    {"M": 1, "P": 2},
    {},
    [
        cme.Reaction("0 -> M", rate=1.0),
        cme.Reaction("M -> 0", rate=0.8),
        cme.Reaction("M -> M + P", rate=1.2),
        cme.Reaction("P -> 0", rate=0.5),
    ],
)
CHAIN = DenseChain(
    BOX.values(),
    [
        ((1, 0), lambda x, t: 1.0),
        ((-1, 0), lambda x, t: 0.8 * x[0]),
        ((0, 1), lambda x, t: 1.2 * x[0]),
        ((0, -1), lambda x, t: 0.5 * x[1]),
    ],
    reflecting=True,
)


def error_at_two(tol, quantize=False, **settings):
    space = cme.StateSpace(GENE, BOX, boundary="reflecting", quantize=quantize)
    result = cme.TimeIntegrator(space, "tt", tol, **settings).solve([2.0]).at(2.0)
    return np.abs(result.pmf(CHAIN.states) - CHAIN.solve(CHAIN.point((1, 2)), 2.0)).sum()


@pytest.mark.parametrize(("scheme", "order"), [("implicit_euler", 1), ("crank_nicolson", 2)])
def test_measured_order(scheme, order):
    coarse, fine = (error_at_two(1e-10, scheme=scheme, step=step, basis_size=9) for step in (0.5, 0.25))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)


def test_chebyshev_error_falls_exponentially():
    errors = [error_at_two(1e-12, step=1.0, basis_size=size) for size in (2, 4, 6, 8)]
    assert (np.diff(np.log10(errors)) < -1.5).all()


@pytest.mark.parametrize(
    "settings",
    [
        {"scheme": "crank_nicolson"},
        {"basis_size": 4},
        {"quantize": True},
        pytest.param({"backend": "ttpy"}, marks=needs_ttpy),
        pytest.param({"backend": "ttpy", "quantize": True}, marks=needs_ttpy),
    ],
    ids=str,
)
def test_adaptive_steps_meet_the_tolerance(settings):
    assert error_at_two(1e-6, **settings) < 1e-5


def test_a_long_fixed_step_is_taken_whole():
    space = cme.StateSpace(networks.gene(), {"mRNA": 48, "Protein": 64}, boundary="reflecting")
    solution = cme.TimeIntegrator(space, "tt", 1e-8, step=128, basis_size=12).solve([128])
    assert solution.stats["steps"].sum() == 1
    assert solution.mean()["mRNA"].item() == pytest.approx(50 - 48 * np.exp(-0.256), abs=1e-5)


def test_many_early_times_are_not_taken_for_stiffness(monkeypatch):
    monkeypatch.setattr("cmeframework.engines.train.step_control._STEPS_TO_JUDGE", 20)
    network = cme.ReactionNetwork({"A": 3}, {}, [cme.Reaction("A -> 0", rate=50.0)])
    solution = cme.TimeIntegrator(cme.StateSpace(network), "tt").solve([*np.linspace(0, 0.025, 26), 1e5])
    assert solution.mean()["A"].iloc[-1] == pytest.approx(0, abs=1e-6)


def test_a_removed_species_is_still_reported():
    reactions = [cme.Reaction("A -> B", rate=1.0), cme.Reaction("B -> C", rate=1.0)]
    network = cme.ReactionNetwork({"A": 9, "B": 0, "C": 0}, {}, reactions)
    result = cme.TimeIntegrator(cme.StateSpace(network), "tt").solve([1.0]).at(1.0)
    assert len(result.ranks) == 3
    marginal = result.marginal("C")
    np.testing.assert_allclose(marginal, stats.binom.pmf(range(len(marginal)), 9, 1 - 2 / np.e), atol=1e-6)
    assert result.pmf([3, 3, 4]) == 0


@pytest.mark.parametrize(
    ("cap", "message"), [({"max_rank": 2}, "max_rank=2"), ({"max_memory": 2e3}, "max_memory")]
)
def test_caps_give_clear_errors(cap, message):
    with pytest.raises(cme.SolverError, match=message):
        cme.TimeIntegrator(cme.StateSpace(GENE), "tt", **cap).solve([2.0])


def test_a_step_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr("cmeframework.tt.evolution._MOST_SWEEPS", 1)
    monkeypatch.setattr("cmeframework.engines.train.step_control._MOST_FAILURES", 1)
    with pytest.raises(cme.SolverError, match=r"did not converge, at ranks \(1, 1, 1\)\. The residual"):
        cme.TimeIntegrator(cme.StateSpace(GENE), "tt", 1e-10).solve([2.0])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["seir_forward", "cascade", "cascade_50", "hopping_chain", "stiff_1"])
def test_reference_problem(name):
    problem = PROBLEMS[name]
    result = problem.solve(engine="tt")
    assert all(error.ok for error in problem.errors(result))
    assert all(1 <= ratio <= 1000 for ratio in problem.caution(result))


@pytest.mark.slow
def test_a_stiff_network_is_refused_early_with_a_remedy():
    with pytest.raises(cme.SolverError, match=r"fast reactions hold the steps.*engine='sparse'"):
        PROBLEMS["stiff_1e5"].solve(engine="tt")

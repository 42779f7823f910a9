"""What both engines must get right, against dense computations and closed forms."""

import numpy as np
import pytest
from scipy import special, stats

import cmeframework as cme
from tests.dense import DenseChain
from tests.networks import (
    ENGINES,
    birth_death,
    dense_birth_death,
    dense_dimers,
    dimers,
    distance,
    integrator,
    telegraph,
)

pytestmark = pytest.mark.parametrize("engine", ENGINES)


def test_forward_solve_matches_the_matrix_exponential(engine):
    chain, solution = dense_dimers(), integrator(dimers(), engine).solve([2.0, 0.0, 0.3])
    assert solution.engine == engine
    for time in solution.times:
        assert distance(solution.at(time), chain, chain.solve(chain.point((3, 0)), time)) < 3e-6


@pytest.mark.parametrize("tol", [1e-4, 1e-6, 1e-9])
def test_reported_error_is_above_the_true_one_but_not_far(engine, tol):
    p = integrator(birth_death(40.0), engine, tol=tol).solve(3.0).at(3.0)
    counts = np.arange(200)
    true = np.abs(p.pmf(counts) - stats.poisson.pmf(counts, 40 * (1 - np.exp(-3)))).sum()
    assert true <= 3 * tol
    assert true / 2 <= p.error.total + 1e-13 <= 1000 * true


def test_a_fixed_box_reports_what_it_loses(engine):
    chain = dense_dimers(sizes=(6, 4))
    with pytest.warns(cme.CMEWarning, match="has left the state space"):
        p = integrator(dimers(), engine, {"Protein": 6, "Dimer": 4}).solve(2.0).at(2.0)
    expected = chain.solve(chain.point((3, 0)), 2.0)
    assert p.marginal("Protein", "Dimer") == pytest.approx(expected.reshape(6, 4), abs=1e-6)
    assert p.lost_mass == pytest.approx(1 - expected.sum(), abs=2e-6)


def test_a_reflecting_box_loses_nothing(engine):
    chain = dense_dimers(sizes=(6, 4), reflecting=True)
    space = cme.StateSpace(dimers(), {"Protein": 6, "Dimer": 4}, boundary="reflecting")
    p = cme.TimeIntegrator(space, engine).solve(2.0).at(2.0)
    assert distance(p, chain, chain.solve(chain.point((3, 0)), 2.0)) < 3e-6


def test_start_from_scipy_distributions(engine):
    p = integrator(birth_death(), engine, initial={"X": stats.poisson(30)}).solve(0.5).at(0.5)
    mean = 4 + 26 * np.exp(-0.5)
    assert p.pmf(np.arange(90)) == pytest.approx(stats.poisson.pmf(np.arange(90), mean), abs=1e-6)


@pytest.mark.parametrize("source", ENGINES)
def test_start_from_a_distribution_of_either_engine(engine, source):
    chain, halfway = dense_dimers(), integrator(dimers(), source).solve(0.4).at(0.4)
    p = integrator(dimers(), engine, initial=halfway).solve(0.6).at(0.6)
    assert distance(p, chain, chain.solve(chain.point((3, 0)), 1.0)) < 5e-6


def test_backward_solve_matches_the_transposed_exponential(engine):
    chain, states = dense_dimers(), [[0, 0], [7, 2], [3, 1]]
    expected = chain.transition(0.5, 1.25).T @ (chain.states[:, 1] >= 2)
    found = integrator(dimers(), engine).solve_backward("Dimer >= 2", 1.25, states, time=0.5)
    assert found == pytest.approx([expected[chain.index[tuple(x)]] for x in states], abs=3e-6)


def test_rates_that_vary_and_switch(engine):
    rate = "piecewise(6 * (1 + sin(3 * time)), time < 1.5, 1)"
    reactions = [cme.Reaction("0 -> X", rate=rate), cme.Reaction("X -> 0", rate=1.0)]
    p = integrator(cme.ReactionNetwork({"X": 0}, {}, reactions), engine).solve(2.0).at(2.0)
    dense = [((1,), lambda x, t: 6 * (1 + np.sin(3 * t)) if t < 1.5 else 1), ((-1,), lambda x, t: x[0])]
    chain = DenseChain([32], dense, varying=True, switches=[1.5])
    assert distance(p, chain, chain.solve(chain.point((0,)), 2.0)) < 3e-6


def test_timed_events_act_at_their_time(engine):
    events = [cme.Event("time >= 1", {"X": "floor(X / 2) + 10"}), cme.Event("time >= 1.5", {"b": 1})]
    solution = integrator(birth_death(events=events), engine).solve([1.0, 2.0])
    dense = [((1,), lambda x, t: 4 if t < 1.5 else 1), ((-1,), lambda x, t: x[0])]
    chain = DenseChain([50], dense, switches=[1.5], resets={1.0: lambda x: (x[0] // 2 + 10,)})
    for time in (1.0, 2.0):
        assert distance(solution.at(time), chain, chain.solve(chain.point((0,)), time)) < 3e-6


def test_state_events_redirect_jumps(engine):
    p = integrator(birth_death(events=[cme.Event("X > 5", {"X": 1})]), engine).solve(3.0).at(3.0)
    chain = dense_birth_death(size=8, redirect=lambda x: (1,) if x[0] > 5 else x)
    assert distance(p, chain, chain.solve(chain.point((0,)), 3.0)) < 3e-6


def test_stationary_birth_and_death_is_poisson(engine):
    p = integrator(birth_death(25.0), engine).stationary()
    assert p.pmf(np.arange(90)) == pytest.approx(stats.poisson.pmf(np.arange(90), 25), abs=1e-6)


def test_stationary_telegraph_gene_matches_its_closed_form(engine):
    on, off, make, m = 0.6, 0.9, 8.0, np.arange(40)
    expected = make**m / special.factorial(m) * special.poch(on, m) / special.poch(on + off, m)
    expected *= special.hyp1f1(on + m, on + off + m, -make)
    found = integrator(telegraph(on, off, make), engine, initial="stationary").solve([0, 1])
    for time in (0, 1):
        assert found.at(time).table("M").reindex(m, fill_value=0).to_numpy() == pytest.approx(
            expected, abs=2e-6
        )


def test_stationary_schloegl_has_both_modes(engine):
    reactions = [
        cme.Reaction("2 X -> 3 X", rate=0.03),
        cme.Reaction("3 X -> 2 X", rate=1e-4),
        cme.Reaction("0 -> X", rate=200),
        cme.Reaction("X -> 0", rate=3.5),
    ]
    x = np.arange(1000.0)
    births, deaths = 0.03 * special.comb(x, 2) + 200, 1e-4 * special.comb(x, 3) + 3.5 * x
    expected = special.softmax(np.cumsum(np.append(0, np.log(births[:-1] / deaths[1:]))))
    p = integrator(cme.ReactionNetwork({"X": 250}, {}, reactions), engine).stationary()
    assert 0.01 < expected[:250].sum() < 0.99
    assert np.abs(p.pmf(x) - expected).sum() < 1e-5


@pytest.mark.slow
def test_growth_has_no_stationary_law(engine):
    with pytest.raises(cme.CMEError, match="stationary"):
        integrator(birth_death(death=0.0), engine).stationary()


def test_a_negative_propensity_is_named(engine):
    reactions = [cme.Reaction("0 -> X", propensity="2.5 - X", name="inflow")]
    with pytest.raises(cme.ModelError, match="inflow"):
        integrator(cme.ReactionNetwork({"X": 0}, {}, reactions), engine).solve(5.0)


@pytest.mark.parametrize("keep", ["distributions", "marginals", "moments"])
def test_solutions_survive_saving(engine, keep, tmp_path):
    solver = integrator(dimers(), engine, {"Dimer": 30}, initial={"Protein": stats.poisson(2)})
    solution = solver.solve([1.0, 0.5], keep=keep)
    solution.save(tmp_path / "solution.cme")
    loaded = cme.Solution.load(tmp_path / "solution.cme")
    assert loaded.std().equals(solution.std()) and loaded.stats.equals(solution.stats)
    assert (loaded.network, loaded.engine, loaded.error) == (dimers(), engine, solution.error)
    assert loaded.settings["initial"] == {"Protein": "poisson(2)"}
    if keep != "moments":
        assert np.array_equal(loaded.at(1).marginal("Dimer"), solution.at(1).marginal("Dimer"))

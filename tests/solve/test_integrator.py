"""The front end: arguments, results and the choice of engine."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cmeframework as cme
from cmeframework.engines.sparse import SparseEngine
from cmeframework.solve.size import Workload
from tests.networks import birth_death, dense_dimers, dimers, integrator, telegraph


def independent(species, mean):
    names = [f"X{k}" for k in range(species)]
    reactions = [cme.Reaction(f"0 -> {x}", rate=mean) for x in names]
    reactions += [cme.Reaction(f"{x} -> 0", rate=1.0) for x in names]
    observables = {"total": " + ".join(names)}
    return cme.ReactionNetwork(dict.fromkeys(names, 0), {}, reactions, observables=observables)


@pytest.fixture(scope="module")
def solution():
    network = dimers(
        observables={"total": "Protein + 2 * Dimer", "half": "total / 2"}, constants={"Source": 2}
    )
    return integrator(network, "sparse", tol=1e-10).solve([1.0, 0.0, 1.0, 0.3])


@pytest.fixture(scope="module")
def expected():
    chain = dense_dimers()
    return chain, chain.solve(chain.point((3, 0)), 1.0)


def test_tables_have_a_row_per_time_asked_for(solution, expected):
    chain, p = expected
    assert solution.mean().index.tolist() == [1.0, 0.0, 1.0, 0.3]
    assert solution.mean().columns.tolist() == ["Protein", "Dimer", "Source", "total", "half"]
    total = chain.states @ [1, 2]
    assert solution.mean().iloc[2, :4].tolist() == pytest.approx([*chain.mean(p), 2, p @ total])
    spread = np.sqrt(p @ (total - p @ total) ** 2)
    assert solution.std().iloc[0, :4].tolist() == pytest.approx([*chain.std(p), 0, spread])


def test_queries_of_a_distribution(solution, expected):
    (chain, dense), p = expected, solution.at(0.1 * 10)
    swapped = p.marginal("Dimer", "Protein")
    assert swapped[:4, :6] == pytest.approx(dense.reshape(20, 14).T[:4, :6], abs=1e-9)
    assert p.marginal("total")[4] == pytest.approx(dense[chain.states @ [1, 2] == 4].sum())
    assert p.table("Protein", "Dimer")[2, 1] == pytest.approx(p.pmf([2, 1]))
    assert p.pmf(pd.DataFrame({"Dimer": [1], "Protein": [2]})) == p.pmf([[2, 1]])
    assert p.pmf([[-1, 0], [10**12, 0]]).tolist() == [0, 0]
    assert p.probability("Dimer == 0") == pytest.approx(dense[chain.states[:, 1] == 0].sum())
    assert p.expectation("Protein * Dimer") == pytest.approx(dense @ chain.states.prod(axis=1))
    assert p.cov().to_numpy() == pytest.approx(np.cov(chain.states.T, aweights=dense.clip(0), ddof=0))
    assert p.quantile("Protein", 0.5) == np.searchsorted(dense.reshape(20, 14).sum(axis=1).cumsum(), 0.5)
    assert p.sample(4000, seed=1).mean().to_numpy() == pytest.approx(chain.mean(dense), abs=0.08)


def test_names_stay_text_in_notebooks(solution):
    cells = cme.Snapshots(pd.DataFrame({"time": [1], "<b>": ["<i>"]}))._repr_html_()
    assert "&lt;b&gt;" in cells and "<b>" not in cells and "<i>" not in cells
    assert "X &lt; 1" in integrator(birth_death(), "auto").first_passage("X < 1", 0)._repr_html_()
    assert "Dimer" in solution._repr_html_() and "Dimer" in solution.at(1)._repr_html_()


@pytest.mark.parametrize(
    ("query", "message"),
    [
        (lambda s: s.at(0.4), "nearest is at 0.3"),
        (lambda s: s.at(1).marginal("protein"), "Did you mean 'Protein'"),
        (lambda s: s.at(1).marginal("half"), "not counts"),
        (lambda s: s.at(1).marginal(), "at least one"),
        (lambda s: s.at(1).pmf([[1, 2, 3]]), "in the order Protein, Dimer"),
        (lambda s: s.at(1).pmf([[1.5, 2]]), "1.5 is no count"),
    ],
)
def test_bad_queries_are_explained(solution, query, message):
    with pytest.raises(cme.ModelError, match=message):
        query(solution)


def test_keeping_less_saves_memory_and_says_what_is_gone():
    solver = integrator(dimers(), "sparse")
    whole, marginals, moments = (solver.solve(1, keep) for keep in ("distributions", "marginals", "moments"))
    assert whole.nbytes > marginals.nbytes > moments.nbytes
    assert moments.std().equals(whole.std())
    assert marginals.at(1).marginal("Dimer") == pytest.approx(whole.at(1).marginal("Dimer"))
    with pytest.raises(cme.ModelError, match="Only the marginals of single species were kept"):
        marginals.at(1).marginal("Protein", "Dimer")
    with pytest.raises(cme.ModelError, match="Only the moments were kept"):
        moments.at(1).pmf([1, 1])


def test_a_file_of_the_first_format_version_loads():
    loaded = cme.load(Path(__file__).with_name("solution_v1.cme"))
    assert loaded.at(2).marginal("X")[:8] == pytest.approx(
        stats.poisson.pmf(range(8), 4 - 4 / np.e**2), abs=1e-6
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"engine": "sprase"}, "Did you mean 'sparse'"),
        ({"tol": 0}, "`tol` must be a number between 0 and 1"),
        ({"max_rank": 2.5}, "`max_rank` must be a whole number"),
        ({"engine": "sparse", "step": 0.1}, "no use for `step`"),
        ({"initial": "steady"}, "or 'stationary'"),
        ({"initial": {"x": 1}}, "Did you mean 'X'"),
        ({"initial": {"X": 1.5}}, "X must start at a whole, non-negative count"),
        ({"initial": {"X": -1}}, "X must start at a whole, non-negative count"),
        ({"initial": {"X": stats.norm(3)}}, "scipy discrete distribution"),
        ({"initial": {"X": stats.poisson}}, "lacks its parameters"),
        ({"initial": {"X": stats.randint(-2, 3)}}, "support starts at -2"),
    ],
)
def test_bad_settings_are_explained(options, message):
    with pytest.raises(cme.ModelError, match=message):
        cme.TimeIntegrator(cme.StateSpace(birth_death()), **options)


@pytest.mark.parametrize("times", [[], [-1], [1, np.nan], np.inf, [[1, 2]], "soon", None])
def test_bad_times_are_refused(times):
    with pytest.raises(cme.ModelError, match=r"(?i)times"):
        integrator(birth_death(), "auto").solve(times)


def test_a_start_outside_the_box_is_refused():
    with pytest.raises(cme.ModelError, match=r"X starts at 9, outside its box 0\.\.4"):
        integrator(birth_death(), "sparse", {"X": 5}, initial={"X": 9}).solve(1)


def test_a_start_on_which_a_trigger_holds_is_refused():
    network = birth_death(events=[cme.Event("X > 5", {"X": 1}, name="divide")])
    for initial in ({"X": 6}, {"X": stats.poisson(2)}, integrator(birth_death(), "auto").solve(1).at(1)):
        with pytest.raises(cme.ModelError, match=r"divide.* holds at the start"):
            integrator(network, "auto", initial=initial)
    assert integrator(network, "auto", initial={"X": stats.binom(5, 0.5)}).solve(0).at(0).pmf(5) > 0


def test_the_exported_generator_is_the_dense_one():
    chain = dense_dimers(sizes=(5, 3))
    matrix, states = integrator(dimers(), "auto", {"Protein": 5, "Dimer": 3}).generator()
    order = [chain.index[tuple(state)] for state in states.tolist()]
    assert matrix.toarray() == pytest.approx(chain.generator()[np.ix_(order, order)])


def test_the_size_estimate_is_near_the_truth():
    law = stats.poisson.pmf(np.arange(80), 20)
    ranked = np.sort(np.einsum("i,j,k", law, law, law).ravel())
    needed = (ranked.cumsum() > 1e-6).sum()
    assert needed / 2 < integrator(independent(3, 20.0), "auto").estimate_size(10).states < 2 * needed
    assert integrator(telegraph(), "auto").estimate_size().states < 500


def test_auto_chooses_by_size_and_by_settings():
    assert integrator(independent(3, 5.0), "auto").estimate_size(10).engine == "sparse"
    assert integrator(independent(3, 60.0), "auto").estimate_size(10).engine == "tt"  # few states, but rank 1
    assert integrator(independent(12, 5.0), "auto").estimate_size(10).engine == "tt"
    assert integrator(independent(12, 5.0), "auto").estimate_size(1e-3).engine == "sparse"
    assert integrator(birth_death(), "auto", scheme="implicit_euler").estimate_size(1).engine == "tt"


def test_auto_switches_when_the_estimate_is_wrong(monkeypatch):
    monkeypatch.setattr(
        "cmeframework.solve.integrator.estimate_workload", lambda *_: Workload(10, 10, 1, 1, 10)
    )
    started, start = [], SparseEngine.start
    monkeypatch.setattr(SparseEngine, "start", lambda engine: started.append(engine) or start(engine))
    solution = integrator(independent(8, 3.0), "auto", max_memory=2e7).solve(2.0)
    assert started and solution.engine == "tt"
    mean = 8 * 3 * (1 - np.exp(-2))
    assert [solution.mean()["total"][2.0], solution.std()["total"][2.0]] == pytest.approx(
        [mean, mean**0.5], 1e-4
    )


def test_when_no_engine_fits_the_error_has_both_reasons():
    with pytest.raises(cme.SolverError, match=r"engine='tt'.*engine='sparse'"):
        integrator(independent(7, 5.0), "auto", max_memory=1e3).solve(2.0)

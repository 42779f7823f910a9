"""The stochastic cases of the SBML Test Suite, against their published means and standard deviations."""

import numpy as np
import pandas as pd
import pytest

from cmeframework import StateSpace, TimeIntegrator, simulate
from cmeframework.model.formula import evaluate
from tests.sbml_files import load, refusal
from tests.shared_files import shared_file

CASES = [1, 2, 4, 5, 7, 8, 10, 11, 13, 14, 16, 17, 19, 20, 22, 23, 25, 26, 28, 29, 31, 33, 34, 35, 37, 38]
LEVELS = ["l2v4", "l3v1"]


def case_file(case, ending):
    return shared_file("sbml", "suite", f"{case:05}", f"{case:05}-{ending}")


def published(case):
    """The means and the standard deviations, by time and species."""
    table = pd.read_csv(case_file(case, "results.csv"), index_col=0).rename(columns=str.strip)
    return [
        table.filter(like=kind).rename(columns=lambda name: name.partition("-")[0])
        for kind in ("-mean", "-sd")
    ]


def slow_except(*quick):
    return [pytest.param(case, marks=() if case in quick else pytest.mark.slow) for case in CASES]


def check_solution(case, level, engine):
    means, deviations = published(case)
    network = load(case_file(case, f"sbml-{level}.xml"))
    solution = TimeIntegrator(StateSpace(network), engine=engine, tol=1e-9).solve(means.index)
    for ours, theirs in ((solution.mean(), means), (solution.std(), deviations)):
        error = abs(ours[theirs.columns].to_numpy() - theirs.to_numpy()) / np.maximum(theirs.to_numpy(), 1)
        assert error.max() <= 1e-4


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("case", slow_except(1, 11, 19, 26, 28, 33, 37))
def test_default_engine(case, level):
    check_solution(case, level, "auto")


@pytest.mark.parametrize("case", slow_except(29))
def test_tensor_train_engine(case):
    check_solution(case, "l3v1", "tt")


@pytest.mark.parametrize("case", slow_except(19, 29, 33))
def test_simulator(case):
    paths = 2000 if case in (5, 23) else 10_000  # those two fire 1e5 reactions a path
    means, deviations = published(case)
    network = load(case_file(case, "sbml-l3v1.xml"))
    counts = simulate(network, means.index, paths=paths, seed=case)
    for name in means:
        values = evaluate(network.formula(name), {**network.parameters, **counts}) + np.zeros(len(counts))
        errors = values.reshape(paths, -1) - means[name].to_numpy()
        for sample, expected in ((errors, 0), (errors**2, deviations[name].to_numpy() ** 2)):
            assert (abs(sample.mean(axis=0) - expected) <= 4.5 * sample.std(axis=0) / paths**0.5 + 1e-3).all()


@pytest.mark.parametrize("case", CASES)
def test_both_levels_give_one_network(case):
    level_2, level_3 = (load(case_file(case, f"sbml-{level}.xml")) for level in LEVELS)
    assert level_2 == level_3


@pytest.mark.parametrize(("case", "draw"), [(40, "normal"), (55, "laplace"), (100, "normal")])
def test_random_draws_are_refused_by_name(case, draw):
    assert f"random number with {draw}()" in refusal(case_file(case, "sbml-l3v1.xml"))

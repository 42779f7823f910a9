"""Unusual models, imported and then solved, against closed forms."""

import math

import numpy as np
import pytest
from pytest import approx

from cmeframework import StateSpace, TimeIntegrator, simulate
from tests.sbml_files import decay, event, load, parameter, reaction, reference, rule, sbml, species

SWITCHED = parameter("p", 1, constant=False)
CLOCK = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'


def survivors(hazard):
    share = math.exp(-hazard)
    return 10 * share, 10 * share * (1 - share)


# The model, a species, and its mean and variance at time 3.
MODELS = {
    "boundary species alone": (
        sbml(species("S", 3, boundaryCondition=True), reaction("r", "S", "", "S")),
        "S",
        3,
        0,
    ),
    "no net change": (decay("k * A", reaction("idle", "A", "A", "A")), "A", *survivors(1.5)),
    "species named time": (
        sbml(species("time", 10), reaction("r", "time", "", "<ci>time</ci>")),
        "time",
        *survivors(3),
    ),
    "parameter named time": (
        decay(f"<apply><times/><ci>time</ci>{CLOCK}<ci>A</ci></apply>", parameter("time", 0.2)),
        "A",
        *survivors(0.9),
    ),
    "periodic input": (
        decay("p * A", SWITCHED, rule("p", "piecewise(1, rem(time, 1) < 0.25, 0)")),
        "A",
        *survivors(0.75),
    ),
    "event on a parameter": (
        decay("p * A", SWITCHED, event("e", "time > 1", p="p / 4")),
        "A",
        *survivors(1.5),
    ),
    "bursts of 100": (
        sbml(
            species("A", 0),
            reaction("burst", "", [reference("A", 100)], "1"),
            reaction("r", "A", "", "4 * A"),
        ),
        "A",
        25 * (1 - math.exp(-12)),
        25 * (1 - math.exp(-12)) + 9900 / 8 * (1 - math.exp(-24)),
    ),
    "near-critical birth and death": (
        sbml(species("A", 100), reaction("b", "A", "A A", "A"), reaction("d", "A", "", "1.1 * A")),
        "A",
        100 * math.exp(-0.3),
        2100 * math.exp(-0.3) * (1 - math.exp(-0.3)),
    ),
}


@pytest.mark.parametrize("engine", ["sparse", pytest.param("tt", marks=pytest.mark.slow)])
@pytest.mark.parametrize("model", MODELS)
def test_moments(model, engine):
    text, name, mean, variance = MODELS[model]
    solution = TimeIntegrator(StateSpace(load(text)), engine=engine, tol=1e-8).solve([3])
    assert (solution.mean()[name].iloc[0], solution.std()[name].iloc[0] ** 2) == approx(
        (mean, variance), rel=1e-4, abs=1e-6
    )


@pytest.mark.parametrize("model", MODELS)
def test_simulated_mean(model):
    text, _, mean, variance = MODELS[model]
    counts = simulate(load(text), [3], paths=4000, seed=0).iloc[:, -1]
    assert counts.mean() == approx(mean, abs=4.5 * math.sqrt(variance / 4000))


@pytest.mark.slow
def test_a_thousand_reactions():
    size = 500
    hops = [
        reaction(f"r{i}_{j}", f"X{i}", f"X{(i + j) % size}", f"X{i}") for i in range(size) for j in (-1, 1)
    ]
    text = sbml(
        *(species(f"X{i}", int(i == 0)) for i in range(size)), *(x.replace("_-1", "_back") for x in hops)
    )
    network = load(text)
    assert network.conserved_sums.tolist() == [[1] * size]
    assert "X498 + X499 = 1" in network.describe()
    means = TimeIntegrator(StateSpace(network)).solve([1]).mean().iloc[0]
    assert means["X0"] == approx(np.exp(-2) * np.i0(2), abs=1e-5)

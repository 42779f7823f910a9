"""The models, each with a rough guess for its parameters. Their data are not part of the repository."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import cmeframework as cme
from benchmarks.harness import SHARED
from benchmarks.outbreaks.jobs import errors
from benchmarks.problems import Error

NEURONS = SHARED / "data" / "neurons_40_genes.csv"
TELEGRAPH_RANGES = {"kon": (1e-3, 1e3), "koff": (1e-3, 1e3), "ksyn": (1.0, 1e4)}
STL1 = {
    **{"k12": 78, "k23": 0.402, "k32": 1.62, "k34": 7.8, "k43": 2.28, "k21o": 1.92e5, "k21i": 3200},
    **{"t0": 3.17, "kr1": 0.0468, "kr2": 0.72, "kr3": 59.4, "kr4": 3.24, "dr": 0.294},
}
HOG1 = {"kon": 0.002, "koff": 0.3, "kr": 15, "g": 0.1, "a1": 40, "r1": 0.15, "a2": 40, "r2": 0.08}
HOG1_PRIOR_WIDTH = 1.5

POSTERIOR_AIM, LIKELIHOOD_AIM = 0.04, 0.05


def _estimator(
    network: cme.ReactionNetwork, priors: Mapping[str, Any], noise: cme.ObservationModel
) -> cme.PosteriorEstimator:
    integrator = cme.TimeIntegrator(cme.StateSpace(network), initial="stationary", threads=1)
    return cme.PosteriorEstimator(integrator, cme.ParameterSpace(priors), noise)


def _reactions(rates: Mapping[str, Any]) -> list[cme.Reaction]:
    return [cme.Reaction(equation, rate=rate) for equation, rate in rates.items()]


def telegraph(variation: float | None = None) -> cme.PosteriorEstimator:
    rates = {"Off -> On": "kon", "On -> Off": "koff", "On -> On + M": "ksyn", "M -> 0": 1}
    values = {"kon": 1, "koff": 1, "ksyn": 10} | ({"sigma": variation} if variation else {})
    network = cme.ReactionNetwork({"Off": 1, "On": 0, "M": 0}, values, _reactions(rates))
    priors = {name: stats.loguniform(*ends) for name, ends in TELEGRAPH_RANGES.items()}
    network = network.with_variation(ksyn="sigma") if variation else network
    return _estimator(network, priors, cme.ExactObservation("M"))


def neurons() -> Mapping[str, cme.Snapshots]:
    return cme.read_genes(NEURONS, {"M": "spliced"})


def simulated_genes(count: int, cells: int = 728) -> tuple[dict[int, cme.Snapshots], pd.DataFrame]:
    """Genes from the prior whose cells have a mean of 0.1 to 300, and their true parameters.

    A choice by the data alone leaves the coverage of a posterior's intervals exact.
    """
    rng, genes, truths = np.random.default_rng(0), {}, []
    while len(genes) < count:
        kon, koff, ksyn = truth = np.exp(rng.uniform(*np.log([*TELEGRAPH_RANGES.values()]).T))
        counts = rng.poisson(ksyn * rng.beta(kon, koff, cells))
        if 0.1 <= counts.mean() <= 300:
            genes[len(genes)] = cme.Snapshots(pd.DataFrame({"time": 0.0, "M": counts}))
            truths.append(truth)
    return genes, pd.DataFrame(truths, columns=[*TELEGRAPH_RANGES])


def bursts(noise: cme.ObservationModel | None = None) -> cme.PosteriorEstimator:
    birth = cme.Reaction("0 -> U", rate=1, burst=cme.Burst("U", mean="b"))
    reactions = [birth, *_reactions({"U -> S": "beta", "S -> 0": "gamma"})]
    network = cme.ReactionNetwork({"U": 0, "S": 0}, {"b": 10, "beta": 1, "gamma": 1}, reactions)
    priors = {"b": stats.loguniform(0.1, 1000)} | dict.fromkeys(
        ["beta", "gamma"], stats.loguniform(0.01, 100)
    )
    return _estimator(network, priors, noise or cme.ExactObservation(["U", "S"]))


def bursts_data(gene: str = "Ccdc88a") -> cme.Snapshots:
    return cme.read_genes(NEURONS, {"U": "unspliced", "S": "spliced"})[gene]


def stl1() -> cme.PosteriorEstimator:
    x = "((1 - exp(-0.00414 * (time - t0))) * exp(-0.426 * (time - t0)))"
    signal = f"piecewise(0, time < t0, 9.3e9 * ({x} / (1 + {x} / 6.4e-4))^3.1)"
    rates = {f"g{name[1]} -> g{name[2]}": name for name in ("k12", "k23", "k32", "k34", "k43")}
    rates["g2 -> g1"] = f"max(0, k21o * (1 - k21i * {signal}))"
    rates |= {f"g{k} -> g{k} + mRNA": f"kr{k}" for k in (1, 2, 3, 4)} | {"mRNA -> 0": "dr"}
    network = cme.ReactionNetwork({"g1": 1, "g2": 0, "g3": 0, "g4": 0, "mRNA": 0}, STL1, _reactions(rates))
    priors = {name: stats.lognorm(0.3 if name == "t0" else 1, scale=x) for name, x in STL1.items()}
    return _estimator(network, priors, cme.ExactObservation("mRNA"))


def stl1_data() -> cme.Snapshots:
    table = pd.read_csv(SHARED / "data" / "stl1.csv")
    return cme.Snapshots(table.loc[table["replicate"] == 1, ["time", "mRNA"]])


def hog1() -> cme.PosteriorEstimator:
    rates = {
        "Off -> On": "kon * (1 + a * time * exp(-r * time))",
        "On -> Off": "koff",
        "On -> On + rna": "kr",
        "rna -> 0": "g",
    }
    values = {name: HOG1[name] for name in ("kon", "koff", "kr", "g")} | {"a": HOG1["a1"], "r": HOG1["r1"]}
    network = cme.ReactionNetwork({"Off": 1, "On": 0, "rna": 0}, values, _reactions(rates))
    priors = {name: stats.lognorm(HOG1_PRIOR_WIDTH, scale=x) for name, x in HOG1.items()}
    return _estimator(network, priors, cme.ExactObservation("rna"))


def hog1_table() -> pd.DataFrame:
    return pd.read_csv(SHARED / "data" / "hog1_histograms.csv")


def hog1_data() -> list[cme.Experiment]:
    return [
        cme.Experiment(cme.Snapshots(rows, weights="cells"), parameters={"a": f"a{k}", "r": f"r{k}"})
        for k, rows in hog1_table().groupby("experiment")
    ]


def known_likelihood(
    name: str,
) -> tuple[Callable[[], cme.PosteriorEstimator], Any, Mapping[str, float], float]:
    """An estimator, data, values, and their log-likelihood by a closed form or by scipy."""
    got1 = {"kon": 2, "koff": 5, "ksyn": 12}
    captured = partial(bursts, cme.BinomialObservation({"U": 0.2, "S": 0.3}))
    estimator, data, values, right = {
        "telegraph": (telegraph, lambda: neurons()["Got1"], got1, -1679.581338),
        "variation": (partial(telegraph, 0.4), lambda: neurons()["Got1"], got1, -1675.580323),
        "bursts": (bursts, bursts_data, {"b": 4, "beta": 0.7, "gamma": 1.1}, -3624.047190),
        "captured_bursts": (captured, bursts_data, {"b": 20, "beta": 0.7, "gamma": 1.6}, -3625.854398),
        "stl1": (stl1, stl1_data, STL1, -29879.341),
        "hog1": (hog1, hog1_data, HOG1, -231680.363),
    }[name]
    return estimator, data(), values, right


def posterior_errors(right: Mapping[str, Any], posterior: cme.Posterior) -> list[Error]:
    """Of random draws, whose own noise is 0.005 standard deviations."""
    return errors(right, np.log(posterior.sample(50_000, 0)), posterior.log_evidence, POSTERIOR_AIM)

"""The models, each with a rough guess for its parameters. Their data are not part of the repository."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import cmeframework as cme
from benchmarks.harness import ROOT, SHARED
from benchmarks.problems import Error


@dataclass(frozen=True)
class Job:
    """`reactions` maps equations to rates, and `unknowns` maps names to a guess and a log-uniform range."""

    file: str
    species: Mapping[str, Any]
    reactions: Mapping[str, Any]
    unknowns: Mapping[str, tuple[float, float, float]]
    noise: cme.ObservationModel
    rename: Mapping[str, str] = field(default_factory=dict)
    counters: Mapping[str, str] = field(default_factory=dict)
    times: tuple[float, float] = 0, np.inf
    initial: Any = None

    def network(self) -> cme.ReactionNetwork:
        reactions = [cme.Reaction(equation, rate=rate) for equation, rate in self.reactions.items()]
        guesses = {name: guess for name, (guess, _, _) in self.unknowns.items()}
        return cme.ReactionNetwork(self.species, guesses, reactions, counters=self.counters)

    def data(self) -> pd.DataFrame:
        table = pd.read_csv(SHARED / "data" / self.file).rename(columns=self.rename)
        return table.loc[table["time"].between(*self.times), ["time", *self.noise.columns]]

    def estimator(self, engine: str = "auto") -> cme.PosteriorEstimator:
        integrator = cme.TimeIntegrator(
            cme.StateSpace(self.network()), engine, initial=self.initial, threads=1
        )
        priors = {name: stats.loguniform(lower, upper) for name, (_, lower, upper) in self.unknowns.items()}
        return cme.PosteriorEstimator(integrator, cme.ParameterSpace(priors), self.noise)


def measles(town: int) -> Job:
    return Job(
        "consett1948.csv",
        {"S": f"round({town} * eta)", "I": 1, "R": 0},
        {"S + I -> 2 I": f"beta / {town}", "I -> R": "mu"},
        {"beta": (15, 5, 100), "mu": (1, 0.3, 5), "eta": (0.06, 0.02, 0.3)},
        cme.NegativeBinomialObservation({"cases": 0.5}, size={"cases": 10}),
        counters={"cases": "I -> R"},
        times=(1, 42),
    )


JOBS = {
    "flu": Job(
        "flu1978.csv",
        {"S": 762, "I": 1, "R": 0},
        {"S + I -> 2 I": "beta / 763", "I -> R": "gamma"},
        {"beta": (1, 0.5, 5), "gamma": (1, 0.1, 2)},
        cme.PoissonObservation({"I": 1}),
        rename={"in_bed": "I"},
    ),
    "flu_beds": Job(
        "flu1978.csv",
        {"S": 762, "I": 1, "B": 0, "C": 0},
        {"S + I -> 2 I": "beta / 763", "I -> B": "mu_I", "B -> C": "mu_B", "C -> 0": 0.6},
        {"beta": (2, 1, 10), "mu_I": (2, 0.2, 5), "mu_B": (1, 0.1, 2)},
        cme.PoissonObservation({"B": 0.95}),
        rename={"in_bed": "B"},
    ),
    "smallpox": Job(
        "abakaliki1967.csv",
        {"S": 118, "I": 1, "R": 0},
        {"S + I -> 2 I": "beta / 120", "I -> R": "gamma"},
        {"beta": (0.3, 0.01, 1), "gamma": (0.2, 0.01, 1)},
        cme.BinomialObservation({"cases": 0.8}),
        counters={"cases": "I -> R"},
        times=(1, np.inf),
    ),
    "measles": measles(38_000),
    "predators": Job(
        "lvnoise10.csv",
        {"prey": 50, "predator": 100},
        {"prey -> 2 prey": "c1", "prey + predator -> 2 predator": "c2", "predator -> 0": "c3"},
        {"c1": (2, 0.1, 10), "c2": (0.002, 0.0005, 0.05), "c3": (0.3, 0.06, 6)},
        cme.GaussianObservation({"prey": 10, "predator": 10}),
        initial={"prey": stats.poisson(50), "predator": stats.poisson(100)},
    ),
}


def answer(name: str) -> dict[str, Any]:
    return json.loads((ROOT / "benchmarks" / "data" / f"{name}.json").read_text())


def errors(right: Mapping[str, Any], logs: pd.DataFrame, log_evidence: float, aim: float) -> list[Error]:
    """Of draws of the logarithms. Each limit is the aim, and three standard errors of the answer."""

    def worst(what: str, found: pd.Series, key: str) -> Error:
        known, spread = pd.Series(right[key]), pd.Series(right["log_sd"])
        gaps, limits = (found - known).abs() / spread, aim + 3 * pd.Series(right[f"{key}_se"]) / spread
        name = (gaps / limits).idxmax()
        return Error(what, float(gaps[name]), float(limits[name]))

    evidence = Error(
        "log evidence", abs(log_evidence - right["log_evidence"]), aim + 3 * right["log_evidence_se"]
    )
    return [worst("mean/sd", logs.mean(), "log_mean"), worst("sd ratio", logs.std(), "log_sd"), evidence]

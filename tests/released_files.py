"""Samples of each stored format. At a release, `python -m tests.released_files FOLDER` records them."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import cmeframework as cme

PROBLEM = """\
model = "gene.xml"

[data]
file = "gene.csv"
rename = { Minutes = "time" }

[noise]
M = { model = "gaussian", sigma = 0.8 }

[priors]
k = { distribution = "gamma", a = 8, scale = 0.5 }
g = { distribution = "loguniform", bounds = [0.1, 10] }
"""


def numbers(path):
    """What a user reads off a file."""
    if path.suffix == ".toml":
        problem = cme.Problem(path)
        return [problem.estimator.log_likelihood(problem.data, {"k": 3.0, "g": 0.8})]
    result = cme.load(path)
    figures = [result.mean(), result.std()]
    if isinstance(result, cme.Posterior):
        figures += [result.log_evidence, result.cov(), result.summary().select_dtypes("number")]
    figures.append(getattr(result, "log_likelihood", []))
    return np.concatenate([np.ravel(x) for x in figures]).tolist()


def record(folder):
    reactions = {"0 -> M": "k", "M -> 0": "g", "M -> M + P": 0.5, "P -> 0": 1}
    events = [cme.Event("time >= 1.5", {"P": "P + 2"})]
    network = cme.ReactionNetwork(
        {"M": 0, "P": 0}, {"k": 4.0, "g": 1.0}, [cme.Reaction(*x) for x in reactions.items()], events=events
    )
    data, noise = (
        pd.DataFrame({"time": [1.0, 2, 3], "M": [2.2, 4.6, 3.1]}),
        cme.GaussianObservation({"M": 0.8}),
    )
    network.to_sbml(folder / "gene.xml")
    data.rename(columns={"time": "Minutes"}).to_csv(folder / "gene.csv", index=False)
    (folder / "problem.toml").write_text(PROBLEM)
    for engine in ("sparse", "tt"):
        integrator = cme.TimeIntegrator(cme.StateSpace(network), engine, tol=1e-3)
        integrator.solve([1, 2]).save(folder / f"solution_{engine}.cme")
        cme.Smoother(integrator, noise).smooth(data).save(folder / f"smoothed_{engine}.cme")
    integrator.solve([1, 2], keep="marginals").save(folder / "solution_marginals.cme")
    births = cme.ReactionNetwork(
        {"M": 0}, {"k": 4.0}, [cme.Reaction("0 -> M", "k"), cme.Reaction("M -> 0", 1)]
    )
    given = (
        cme.TimeIntegrator(cme.StateSpace(births)),
        cme.ParameterSpace({"k": stats.gamma(8, scale=0.5)}),
        noise,
    )
    for method, options in {"joint": {}, "cross": {}, "mcmc": {"max_evaluations": 3000}}.items():
        cme.PosteriorEstimator(*given, method, **options).fit(data).save(folder / f"posterior_{method}.cme")
    stored = sorted([*folder.glob("*.cme"), *folder.glob("*.toml")])
    rows = (f"{json.dumps(path.name)}: {json.dumps(numbers(path))}" for path in stored)
    (folder / "numbers.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))

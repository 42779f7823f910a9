"""The runs of `python -m benchmarks.cells`, and their targets."""

from __future__ import annotations

import os
import subprocess
import tracemalloc
from collections import Counter
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import cmeframework as cme
from benchmarks.cells import baselines, jobs
from benchmarks.harness import ROOT, Measurement, Results, Run, markdown_table, runs_table
from benchmarks.problems import Error, answer

PAGE = ROOT / "docs" / "benchmarks-cells.md"

_FEW_GENES, _MANY_GENES = 200, 2000
_REPEATS = 8  # of what takes milliseconds
_TARGETS = [  # the figure, our run and the baseline's, and our share of its time: at most, and the aim
    ("`telegraph`, 40 posteriors", "telegraph", "telegraph", 10, 2),
    (f"{_FEW_GENES} simulated genes", f"genes_{_FEW_GENES}", f"genes_{_FEW_GENES}", 4, 1),
    (f"{_MANY_GENES:,} simulated genes", f"genes_{_MANY_GENES}", f"genes_{_MANY_GENES}", 4, 1),
    ("`bursts`, the posterior", "bursts", "bursts", 150, 30),
    ("`stl1`, the first likelihood", "stl1_first", "stl1", 1, 0.2),
    ("`stl1`, each further one", "stl1_further", "stl1", 0.03, 0.01),
    ("`stl1`, each one of a batch", "stl1_batch", "stl1", 0.03, 0.01),
    ("`hog1`, the posterior", "hog1", "hog1", 60, 15),
]


def _warm_up(method: str | None = None) -> None:
    """Import the modules and load the cached kernels, on toy models unlike any of the jobs."""
    data = cme.Snapshots(pd.DataFrame({"time": [0.0, 0.5, 0.5], "Toy": [1, 2, 4]}))
    births = [
        cme.Reaction("0 -> Toy", rate="k * (1 + time)"),
        cme.Reaction("0 -> Toy", rate="k", burst=cme.Burst("Toy", mean=1)),
    ]
    for birth in births:
        network = cme.ReactionNetwork({"Toy": 0}, {"k": 1.0}, [birth, cme.Reaction("Toy -> 0", rate=1)])
        integrator = cme.TimeIntegrator(cme.StateSpace(network), initial="stationary", threads=1)
        priors = cme.ParameterSpace({"k": stats.gamma(20, scale=0.05)})
        estimator = cme.PosteriorEstimator(integrator, priors, cme.ExactObservation("Toy"), method or "auto")
        estimator.fit_each({"toy": data}).summary()


def _gap(found: float, right: float) -> Error:
    return Error("log-likelihood", abs(found - right), jobs.LIKELIHOOD_AIM)


def _telegraph(measurement: Measurement) -> None:
    genes = jobs.neurons()
    _warm_up()
    with measurement.timing():
        fits = jobs.telegraph().fit_each(genes)
        fits.summary()
    by_gene = [jobs.posterior_errors(right, fits[gene]) for gene, right in answer("telegraph").items()]
    worst = [max(kind, key=lambda error: error.value) for kind in zip(*by_gene, strict=True)]
    measurement.errors = [*worst, *_failures(fits)]
    measurement.figures["ran"] = f"{_methods(fits)}; the errors are the worst of {len(by_gene)} known genes"


def _genes(count: int, measurement: Measurement) -> None:
    genes, truths = jobs.simulated_genes(count)
    _warm_up()
    with measurement.timing():
        fits = jobs.telegraph().fit_each(genes)
        table = fits.summary(0.9)
    for name, truth in truths.items():
        rows = table.xs(name, level="parameter")
        covered = float(truth[rows.index].between(rows["5%"], rows["95%"]).mean())
        limit = round(3 * np.sqrt(0.9 * 0.1 / count), 3)
        measurement.errors.append(Error(f"{name} covered in {covered:.1%}: gap", abs(covered - 0.9), limit))
    measurement.errors += _failures(fits)
    measurement.figures["ran"] = _methods(fits)


def _failures(fits: cme.Fits) -> list[Error]:
    doubtful = sum(any("leans on" not in doubt for doubt in fit.warnings) for fit in fits.values())
    return [Error("failed", len(fits.failed), 0), Error("with doubts", doubtful, 0)]


def _methods(fits: cme.Fits) -> str:
    methods = ", ".join(f"{x} by {name}" for name, x in Counter(x.method for x in fits.values()).items())
    return f"{methods}, with {np.mean([x.stats['likelihoods'] for x in fits.values()]):,.0f} likelihoods each"


def _point_estimates(count: int | None, measurement: Measurement) -> None:
    genes = jobs.simulated_genes(count)[0] if count else jobs.neurons()
    columns = [genes[name].frame["M"].to_numpy(int) for name in genes]
    ranges = np.array([*jobs.TELEGRAPH_RANGES.values()])
    with measurement.timing():
        found = [baselines.telegraph_estimate(counts, ranges) for counts in columns]
    estimator = jobs.telegraph()
    gaps = np.array(
        [
            estimator.log_likelihood(genes[name], point) - height
            for name, (point, height) in list(zip(genes, found, strict=True))[:_FEW_GENES]
        ]
    )
    wrong = np.mean(~(np.abs(gaps) <= jobs.LIKELIHOOD_AIM))
    measurement.figures["ran"] = f"its own log-likelihood is off by over 0.05 at {wrong:.0%} of the estimates"


def _memory(measurement: Measurement) -> None:
    """What a run holds at its peak, beyond the results that it leaves."""
    genes, beyond, kept = jobs.neurons(), [], 0
    _warm_up()
    with measurement.timing():
        for copies in (1, 10):
            data = {(name, k): genes[name] for k in range(copies) for name in list(genes)[::8]}
            tracemalloc.start()
            fits = jobs.telegraph().fit_each(data)
            kept, peak = tracemalloc.get_traced_memory()
            tracemalloc.stop()
            beyond.append(peak - kept)
    measurement.errors = [
        Error("working memory for ten times the genes, over that before", beyond[1] / beyond[0], 1.1)
    ]
    measurement.figures["ran"] = f"5 and 50 genes; each result keeps {kept / len(fits) / 1000:.0f} kB"


def _fit(name: str, measurement: Measurement) -> None:
    estimator, data = (jobs.hog1, jobs.hog1_data()) if name == "hog1" else (jobs.bursts, jobs.bursts_data())
    _warm_up("cross")
    _warm_up()
    with measurement.timing():
        posterior = estimator().fit(data)
    measurement.errors = jobs.posterior_errors(answer(name), posterior)
    measurement.figures["ran"] = f"{posterior.method}, {posterior.stats['likelihoods']:,} likelihoods"


def _likelihood(name: str, measurement: Measurement) -> None:
    estimator, data, values, right = jobs.known_likelihood(name)
    _warm_up()
    with measurement.timing():
        found = estimator().log_likelihood(data, values)
    measurement.errors = [_gap(found, right)]


def _stl1_further(batch: int, measurement: Measurement) -> None:
    """At new points, each parameter some 10% off."""
    estimator, data = jobs.stl1(), jobs.stl1_data()
    points = np.array([*jobs.STL1.values()]) * np.random.default_rng(0).lognormal(
        0, 0.1, (_REPEATS, batch, 13)
    )
    estimator.log_likelihood(data, jobs.STL1)
    with measurement.timing():
        found = [estimator.log_likelihood(data, some) for some in points]
    measurement.seconds /= _REPEATS * batch
    right = [
        baselines.stl1_likelihood(data.frame, dict(zip(jobs.STL1, some[0], strict=True)))
        for some in points[:2]
    ]
    measurement.errors = [max(_gap(x[0], y) for x, y in zip(found, right, strict=False))]
    measurement.figures["ran"] = f"the time of one point, in {_REPEATS} calls with {batch}"


def _baseline(name: str, measurement: Measurement) -> None:
    _, data, values, right = jobs.known_likelihood(name)
    call = {
        "bursts": lambda: baselines.bursts_likelihood(data.frame, **values),
        "stl1": lambda: baselines.stl1_likelihood(data.frame, values),
        "hog1": partial(baselines.hog1_likelihood, jobs.hog1_table(), values),
    }[name]
    repeats = 2 if name == "stl1" else _REPEATS
    with measurement.timing():
        found = [call() for _ in range(repeats)]
    measurement.seconds /= repeats
    measurement.errors = [_gap(found[0], right)]


def _monod(measurement: Measurement) -> None:
    if not (python := os.environ.get("CME_MONOD_PYTHON")):
        measurement.failure = "skipped: set CME_MONOD_PYTHON to a Python that has `monod`"
        return
    command = [python, "-m", "benchmarks.cells.peer_monod", str(jobs.NEURONS), "Ccdc88a"]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    measurement.seconds, *estimate = map(float, printed.split()[-4:])
    right = answer("bursts")
    off = (np.log(estimate) - pd.Series(right["log_mean"])) / pd.Series(right["log_sd"])
    measurement.figures["ran"] = f"a point estimate, {off.abs().max():.2g} standard deviations from the mean"


RUNS = [
    Run("ours/telegraph", _telegraph),
    Run("baseline/telegraph", partial(_point_estimates, None)),
    *(
        Run(f"{who}/genes_{count}", partial(task, count), long=count == _MANY_GENES, timeout=3600)
        for count in (_FEW_GENES, _MANY_GENES)
        for who, task in (("ours", _genes), ("baseline", _point_estimates))
    ),
    Run("ours/memory", _memory),
    Run("ours/variation", partial(_likelihood, "variation")),
    Run("ours/bursts", partial(_fit, "bursts")),
    Run("baseline/bursts", partial(_baseline, "bursts")),
    Run("peer/monod", _monod),
    Run("ours/stl1_first", partial(_likelihood, "stl1")),
    Run("ours/stl1_further", partial(_stl1_further, 1)),
    Run("ours/stl1_batch", partial(_stl1_further, 16)),
    Run("baseline/stl1", partial(_baseline, "stl1")),
    Run("ours/hog1_likelihood", partial(_likelihood, "hog1")),
    Run("ours/hog1", partial(_fit, "hog1")),
    Run("baseline/hog1", partial(_baseline, "hog1")),
]


def report(results: Results) -> str:
    def ratio(ours: str, other: str) -> float:
        pair = [
            results[x].seconds for x in (f"ours/{ours}", other) if x in results and not results[x].failure
        ]
        return pair[0] / pair[1] if len(pair) == 2 else np.nan

    figures = [(x, ratio(ours, f"baseline/{other}"), *limits) for x, ours, other, *limits in _TARGETS]
    figures.append(
        ("`bursts`, the posterior beside Monod's point estimate", ratio("bursts", "peer/monod"), "", "")
    )
    targets = markdown_table(
        {"Job": job, "Times the baseline's time": found, "At most": most, "Aim": aim}
        for job, found, most, aim in figures
        if not np.isnan(found)
    )
    return f"### Targets\n\n{targets}\n\n### Runs\n\n{runs_table(RUNS, results)}"

"""The experiments of the paper. Each leaves the rows of its table in `figures["rows"]`."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise, product
from typing import Any

import numpy as np

from benchmarks import baseline, networks, peers, tasks
from benchmarks.harness import Measurement
from benchmarks.problems import PROBLEMS, ListedForward, answer, listed_states
from cmeframework.tt import quantize

# The posterior means and variances that the paper prints, by its method and by its Markov chain.
_PRINTED = {
    ("gene", "joint"): ((0.001924, 0.01512, 0.09985, 0.01057), (1.034e-6, 8.685e-6, 5.428e-4, 7.624e-6)),
    ("gene", "mcmc"): ((0.001922, 0.01507, 0.09992, 0.01052), (9.975e-7, 8.498e-6, 5.233e-4, 7.518e-6)),
    ("three_stage", "joint"): (
        (4.0358, 9.1720, 1.8398, 0.2378, 1.0686),
        (0.9649, 1.5117, 0.1669, 0.005187, 0.1172),
    ),
    # The paper prints standard deviations here, and calls them variances.
    ("three_stage", "mcmc"): (
        (4.0503, 9.1995, 1.8443, 0.2379, 1.0680),
        np.square((0.9874, 1.2367, 0.4123, 0.0720, 0.3467)),
    ),
}


def convergence(
    scheme: str, sizes: Sequence[int], residuals: Sequence[float], measurement: Measurement
) -> None:
    """The gene model in steps of 128 to t = 1024, against `expm_multiply` on the same reflecting box."""
    problem, box = ListedForward("gene", networks.gene, 1024.0), (80, 96)
    exact = peers.solve_on_box(problem.network(), box, problem.time, reflecting=True)
    rows: list[dict[str, Any]] = []
    with measurement.timing():
        for size, residual in product(sizes, residuals):
            started = time.process_time()
            recipe = baseline.Recipe(
                box, 128.0, residual, scheme=scheme, basis_size=size, quantized=False, backend="native"
            )
            error = (
                np.abs(baseline.forward(problem, recipe, baseline.Log()).to_dense() - exact).max()
                / exact.max()
            )
            seconds = time.process_time() - started
            rows.append(
                {
                    "Scheme": scheme,
                    "Unknowns in time": size,
                    "Residual": residual,
                    "CPU s": seconds,
                    "Error/peak": error,
                }
            )
    if scheme != "chebyshev":
        for (coarse, before), (fine, row) in pairwise(zip(sizes, rows, strict=True)):
            row["Order"] = np.log(before["Error/peak"] / row["Error/peak"]) / np.log(
                (fine - 1) / (coarse - 1)
            )
    measurement.figures["rows"] = rows


def _beside_the_paper(measurement: Measurement, *figures: tuple[str, object, object]) -> None:
    measurement.figures["rows"] = [
        {"Figure": what, "Ours": ours, "Paper": paper} for what, ours, paper in figures
    ]


def seir_operator(measurement: Measurement) -> None:
    with measurement.timing():
        operator = baseline.reflecting_space(networks.seir(), baseline.PAPER["seir_forward"].box).generator()
        quantized = quantize(operator, 1e-12)
    # The paper's figure for plain TT fits the box of its scripts, not that of its text.
    smaller = baseline.reflecting_space(networks.seir(), baseline.SCRIPTS["seir_forward"].box).generator()
    _beside_the_paper(
        measurement,
        ("Generator: ranks", str(operator.ranks), "(1, 5, 6, 3, 1)"),
        ("Generator: MB", operator.nbytes / 1e6, 2.32),
        ("Generator on the scripts' box, (128, 64, 64, 64): MB", smaller.nbytes / 1e6, ""),
        ("Generator in QTT: KB", quantized.nbytes / 1e3, 42),
    )


def seir_forward(measurement: Measurement) -> None:
    solution = tasks.solve("seir_forward", "tt", "joint", measurement)
    distribution = solution.at(PROBLEMS["seir_forward"].time)
    states, exact = listed_states("seir_forward")
    # The probability outside the listed states counts in full, which makes this an upper bound.
    found = distribution.pmf(states)
    total_error = (
        np.abs(found - exact).sum() + abs(1 - distribution.lost_mass - found.sum()) + 1 - exact.sum()
    )
    mean_error = total_error / np.prod(baseline.PAPER["seir_forward"].box) / exact.max()
    _beside_the_paper(
        measurement,
        ("Solve: seconds", measurement.seconds, "180 on 10 cores"),
        ("Solution: ranks", str(distribution.ranks), ""),
        ("Solution: MB", distribution.nbytes / 1e6, 2.5),
        ("Largest error/peak", measurement.errors[0].value, 2.9e-5),
        ("Mean error/peak over the paper's box, at most", mean_error, 2.539e-9),
    )


def seir_smoothing(measurement: Measurement) -> None:
    stats = tasks.solve("seir_smoothing", "tt", "joint", measurement).stats
    observed = stats.loc[PROBLEMS["seir_smoothing"].data()["time"]]
    _beside_the_paper(
        measurement,
        ("Seconds", measurement.seconds, "720 on 10 cores"),
        ("Forward messages at the observations: MB", observed["forward_bytes"].sum() / 1e6, 150),
        ("Backward messages at the observations: MB", observed["backward_bytes"].sum() / 1e6, 190),
        (
            "Largest forward rank before each observation",
            " ".join(f"{rank:.0f}" for rank in observed["max_rank"]),
            "",
        ),
        ("Errors (limit)", ", ".join(map(repr, measurement.errors)), ""),
    )


def posterior(
    name: str, method: str, paper_time: str, paper_megabytes: float | str, measurement: Measurement
) -> None:
    """A posterior at default settings, beside the paper's figures. Chains use the faster engine."""
    result = tasks.solve(name, "tt" if method == "joint" else "auto", method, measurement)
    exact = answer(name)
    means, variances = _PRINTED.get((name, method), ((), ()))

    def listed(values: Any) -> str:
        return ", ".join(f"{value:.4g}" for value in values)

    rows = [
        ("means", listed(result.mean()), listed(means), listed(exact["mean"])),
        ("standard deviations", listed(result.std()), listed(np.sqrt(variances)), listed(exact["sd"])),
        ("time", f"{measurement.seconds:.3g} s", paper_time, ""),
        ("errors (limit)", ", ".join(map(repr, measurement.errors)), "", ""),
    ]
    if method == "joint":
        rows.append(("largest joint tensor, MB", result.stats["max_bytes"] / 1e6, paper_megabytes, ""))
    measurement.figures["rows"] = [
        {"Figure": f"{method}: {what}", "Ours": ours, "Paper": paper, "Exact": right}
        for what, ours, paper, right in rows
    ]


def _study_row(
    label: dict[str, Any], mean: Any, sd: Any, observations: int | None, measurement: Measurement
) -> None:
    """The errors are against exact likelihoods of the same observations, from the sparse engine."""
    problem = PROBLEMS["gene"]
    exact = problem.estimator("cross", engine="sparse").fit(problem.data().iloc[:observations])
    figures = {
        "Relative error of means": np.abs(mean / exact.mean() - 1).max(),
        "Of standard deviations": np.abs(sd / exact.std() - 1).max(),
        "CPU s": measurement.seconds,
    }
    measurement.figures["rows"] = [label | figures | measurement.figures]


def study_baseline(observations: int, changes: dict[str, Any], measurement: Measurement) -> None:
    """The paper's algorithm and settings on the first observations of `gene`, with some settings changed."""
    recipe, log = replace(baseline.PAPER["gene"], backend="native", divided=True, **changes), baseline.Log()
    with measurement.timing():
        mean, sd, _ = baseline.infer(PROBLEMS["gene"], recipe, log, observations)
    measurement.figures |= log.largest()
    label = {
        "Residual": recipe.residual,
        "B-splines": recipe.splines,
        "Format": "QTT" if recipe.quantized else "TT",
    }
    _study_row(label, mean, sd, observations, measurement)


def study_joint(tol: float, splines: int | None, measurement: Measurement) -> None:
    """Our joint method on `gene`; with `splines`, by the paper's projection."""
    problem = PROBLEMS["gene"]
    options = {"basis_size": splines, "projection": "galerkin"} if splines else {}
    tasks.warm_up("tt", "joint")
    with measurement.timing():
        result = problem.estimator("joint", options, engine="tt", tol=tol, threads=1).fit(problem.data())
    measurement.figures |= {
        "Largest rank": result.stats["max_rank"],
        "Largest tensor, MB": result.stats["max_bytes"] / 1e6,
    }
    _study_row(
        {"tol": tol, "B-splines": splines or "adaptive"},
        result.mean(),
        result.std(),
        None,
        measurement,
    )


def paper_settings(name: str, measurement: Measurement) -> None:
    """A whole problem by the paper's algorithm, at the paper's settings."""
    tasks.run_baseline(name, baseline.PAPER[name], measurement)
    errors = ", ".join(map(repr, measurement.errors))
    measurement.figures["rows"] = [
        {"Problem": name, "CPU s": measurement.seconds, **measurement.figures, "Errors (limit)": errors}
    ]

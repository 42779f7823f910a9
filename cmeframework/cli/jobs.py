"""What each command computes, prints and writes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import cmeframework as cme
from cmeframework.cli.output import Output, as_text, reworded
from cmeframework.cli.workers import executor
from cmeframework.errors import warn
from cmeframework.progress import tell
from cmeframework.spelling import LAYOUT_COLUMNS

if TYPE_CHECKING:
    import pandas as pd

    from cmeframework.io import Problem


def info(problem: Problem, until: float | None) -> None:
    click.echo(reworded(problem.network.describe()))
    when = "in the long run" if until is None else f"up to time {until:g}"
    click.echo(f"\nSize of a solve {when}: {problem.integrator.estimate_size(until)}")


def solve(problem: Problem, times: Sequence[float], output: Output) -> None:
    solution = problem.integrator.solve(times)
    moments = _moments(solution)
    output.print(
        moments,
        f"\nEngine {solution.engine}, estimated error {solution.error.total:.1e}, "
        f"lost mass {solution.lost_mass.max():.1e}",
    )
    output.result("solution.cme", solution)
    output.table("moments.csv", moments)
    output.table("marginals.csv", _marginals(solution))
    output.figure("solution.png", solution.plot())
    output.report()


def simulate(
    problem: Problem, times: Sequence[float], paths: int, noisy: bool, seed: int | None, output: Output
) -> None:
    network, initial = problem.network, problem.integrator.settings.initial
    if noisy:
        frame = cme.simulate_data(
            network, problem.observation, times, trajectories=paths, seed=seed, initial=initial
        )
    else:
        frame = cme.simulate(network, times, paths=paths, seed=seed, initial=initial)
    output.print(frame)
    output.table("paths.csv", frame)
    output.report()


def smooth(problem: Problem, times: Sequence[float] | None, output: Output) -> None:
    estimate = problem.smoother.smooth(problem.data, times)
    moments = _moments(estimate)
    output.print(moments, f"\nLog-likelihood {estimate.log_likelihood:.4f}, engine {estimate.engine}")
    output.table("smoothed.csv", moments)
    if isinstance(estimate, cme.Solution):
        output.result("smoothed.cme", estimate)
        output.figure("smoothed.png", estimate.plot())
    output.report()


def fit(problem: Problem, workers: int | None, scheduler: str | None, restart: bool, output: Output) -> None:
    estimator, data = problem.estimator, problem.data
    checkpoint = output.folder / "checkpoint.cme" if problem.fit_settings.get("checkpoint", True) else None
    with (
        executor(workers, scheduler) as pool,
        _resuming(checkpoint, restart) if checkpoint else nullcontext(),
    ):
        # The checkpoint that is kept by default must not rule out the fastest method.
        asked = "checkpoint" in problem.fit_settings
        posterior = estimator.fit(data, executor=pool, checkpoint=checkpoint, must_resume=asked)
    summary = posterior.summary()
    output.print(
        _without_empty_notes(summary),
        f"\nLog evidence {posterior.log_evidence:.3f}",
        f"Method {posterior.method}, engine {posterior.engine}",
        f"Numerical error: {posterior.error}",
        every_row=True,
    )
    if output.result("posterior.cme", posterior) and checkpoint:
        with suppress(OSError):
            checkpoint.unlink()
    output.table("summary.csv", summary)
    output.figure("corner.png", posterior.plot())
    if problem.derived:
        with _optional("table of derived quantities"):
            derived = posterior.derived(**problem.derived)
            output.print("", _without_empty_notes(derived), every_row=True)
            output.table("derived.csv", derived)
    if problem.forecast_settings.get("times"):
        with _optional("forecast"):
            forecast(problem, posterior, output)
    with _optional("predictive check"):
        checks = estimator.predictive(posterior, data)
        for number, check in enumerate(checks if isinstance(checks, list) else [checks], start=1):
            output.figure("predictive.png" if number == 1 else f"predictive-{number}.png", check.plot())
    output.report()


def fit_genes(
    problem: Problem, workers: int | None, scheduler: str | None, restart: bool, output: Output
) -> None:
    estimator, genes = problem.estimator, problem.data
    checkpoint = output.folder / "checkpoint.sqlite" if problem.fit_settings.get("checkpoint", True) else None
    with (
        executor(workers, scheduler) as pool,
        _resuming(checkpoint, restart) if checkpoint else nullcontext(),
    ):
        fits = estimator.fit_each(genes, executor=pool, checkpoint=checkpoint)
    summary = fits.summary()
    output.print(
        summary.drop(columns="note"), *(f"{gene} failed: {reason}" for gene, reason in fits.failed.items())
    )
    if output.result("fits.cme", fits) and checkpoint:
        with suppress(OSError):
            checkpoint.unlink()
    output.table("summary.csv", summary)
    if len(fits):
        output.figure("overview.png", fits.plot())
    output.report()


def forecast(problem: Problem, posterior: cme.Posterior, output: Output) -> None:
    import pandas as pd

    found = problem.estimator.forecast(posterior, problem.data, **problem.forecast_settings)
    each = found if isinstance(found, dict) else {None: found}
    bands = pd.concat({str(label): x.bands() for label, x in each.items()}, names=["trajectory"])
    bands = bands if len(each) > 1 else bands.droplevel("trajectory")
    output.print("\nForecast, with the central 90%", bands)
    output.table("forecast.csv", bands)
    for number, result in enumerate(each.values(), start=1):
        output.figure("forecast.png" if number == 1 else f"forecast-{number}.png", result.plot())


def design(problem: Problem, posterior: cme.Posterior | None, output: Output) -> None:
    measured = problem.data if problem.has_data else None
    best = problem.estimator.best_design(**problem.design_settings, posterior=posterior, measured=measured)
    basis = "Averaged over the posterior" if posterior else "At the model's parameter values"
    cells = best.cells.to_frame()
    output.print(
        cells, f"\n{basis}, the logarithms will have these standard errors:", best.summary(), every_row=True
    )
    output.table("design.csv", cells)
    output.table("standard_errors.csv", best.summary())
    output.figure("design.png", best.plot())
    output.report()


def saved_posterior(path: Path) -> cme.Posterior:
    """From a file, or from the folder that `cme fit` wrote."""
    return cme.Posterior.load(path if path.suffix == ".cme" or path.is_file() else path / "posterior.cme")


def compare(paths: Sequence[Path]) -> None:
    import pandas as pd

    fits = {str(path): saved_posterior(path) for path in paths}
    best = max(fits.values(), key=lambda posterior: posterior.log_evidence)
    rows = {
        name: (f"{fit.log_evidence:.2f}", f"{fit.error.log_evidence:.1g}", f"{fit.bayes_factor(best):.3g}")
        for name, fit in fits.items()
    }
    columns = ["log evidence", "its error", "Bayes factor against the best"]
    click.echo(as_text(pd.DataFrame.from_dict(rows, orient="index", columns=columns), every_row=True))


@contextmanager
def _resuming(path: Path, restart: bool) -> Iterator[None]:
    """Prepare a fit's checkpoint, and remove it if it could never be resumed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if restart:
        path.unlink(missing_ok=True)
    if resumed := path.exists():
        tell(f"Resuming from {path}; --restart discards it.")
    try:
        yield
    except (cme.DataError, cme.ModelError):
        if not resumed:  # the input has to change, after which this checkpoint would be refused
            path.unlink(missing_ok=True)
        raise


@contextmanager
def _optional(what: str) -> Iterator[None]:
    """A fit stands without what follows from it."""
    try:
        yield
    except cme.CMEError as error:
        warn(f"There is no {what}. {error}")


def _without_empty_notes(summary: pd.DataFrame) -> pd.DataFrame:
    return summary if summary["note"].any() else summary.drop(columns="note")


def _moments(result: Any) -> pd.DataFrame:
    """The columns `X` and `X sd` for each species and observable X."""
    import pandas as pd

    mean, std = result.mean(), result.std()
    columns: dict[str, Any] = {}
    for name in mean:
        header = f"{name} mean" if name.casefold() in LAYOUT_COLUMNS else name
        columns |= {header: mean[name].to_numpy(), f"{name} sd": std[name].to_numpy()}
    return pd.DataFrame(columns, index=mean.index)


def _marginals(solution: cme.Solution) -> pd.DataFrame:
    import pandas as pd

    tables = {
        (time, name): solution.at(time).table(name).rename_axis("count")
        for time in solution.times
        for name in solution.network.species
    }
    return pd.concat(tables, names=["time", "species"]).reset_index()

"""What each command computes, prints and writes."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import cmeframework as cme
from cmeframework.cli.output import Output, reworded, show
from cmeframework.cli.workers import executor

if TYPE_CHECKING:
    import pandas as pd

    from cmeframework.io import Problem


def info(problem: Problem, until: float | None) -> None:
    click.echo(reworded(problem.network.describe()))
    when = "in the long run" if until is None else f"up to time {until:g}"
    click.echo(f"\nSize of a solve {when}: {problem.integrator.estimate_size(until)}")


def solve(problem: Problem, times: Sequence[float], output: Output) -> None:
    solution = problem.integrator.solve(times)
    solution.save(output.path("solution.cme"))
    output.table("moments.csv", _moments(solution))
    output.table("marginals.csv", _marginals(solution))
    output.figure("solution.png", solution.plot())
    show(_moments(solution))
    click.echo(
        f"\nEngine {solution.engine}, estimated error {solution.error.total:.1e}, "
        f"lost mass {solution.lost_mass.max():.1e}"
    )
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
    output.table("paths.csv", frame)
    show(frame)
    output.report()


def smooth(problem: Problem, times: Sequence[float] | None, output: Output) -> None:
    estimate = problem.smoother.smooth(problem.data, times)
    output.table("smoothed.csv", _moments(estimate))
    if isinstance(estimate, cme.Solution):
        estimate.save(output.path("smoothed.cme"))
        output.figure("smoothed.png", estimate.plot())
    show(_moments(estimate))
    click.echo(f"\nLog-likelihood {estimate.log_likelihood:.4f}, engine {estimate.engine}")
    output.report()


def fit(problem: Problem, workers: int | None, scheduler: str | None, restart: bool, output: Output) -> None:
    estimator, data = problem.estimator, problem.data
    wanted = problem.fit_settings.get("checkpoint", True)
    checkpointing = _checkpoint(output.folder / "checkpoint.cme", restart) if wanted else nullcontext()
    with executor(workers, scheduler) as pool, checkpointing as checkpoint:
        # The checkpoint that is kept by default must not rule out the fastest method.
        asked = "checkpoint" in problem.fit_settings
        posterior = estimator.fit(data, executor=pool, checkpoint=checkpoint, must_resume=asked)
        posterior.save(output.path("posterior.cme"))
    summary = posterior.summary()
    output.table("summary.csv", summary)
    show(summary if summary["note"].any() else summary.drop(columns="note"), every_row=True)
    click.echo(f"\nLog evidence {posterior.log_evidence:.3f}")
    click.echo(f"Method {posterior.method}, engine {posterior.engine}")
    click.echo(f"Numerical error: {posterior.error}")
    output.figure("corner.png", posterior.plot())
    try:
        checks = estimator.predictive(posterior, data)
    except cme.SolverError as error:  # the fit stands without its check
        warnings.warn(f"There is no predictive check. {error}", cme.CMEWarning, stacklevel=1)
    else:
        for number, check in enumerate(checks if isinstance(checks, list) else [checks], start=1):
            output.figure("predictive.png" if number == 1 else f"predictive-{number}.png", check.plot())
    output.report()


def compare(paths: Sequence[Path]) -> None:
    import pandas as pd

    fits = {
        str(path): cme.Posterior.load(path / "posterior.cme" if path.is_dir() else path) for path in paths
    }
    best = max(fits.values(), key=lambda posterior: posterior.log_evidence)
    rows = {
        name: (f"{fit.log_evidence:.2f}", f"{fit.error.log_evidence:.1g}", f"{fit.bayes_factor(best):.3g}")
        for name, fit in fits.items()
    }
    columns = ["log evidence", "its error", "Bayes factor against the best"]
    show(pd.DataFrame.from_dict(rows, orient="index", columns=columns), every_row=True)


@contextmanager
def _checkpoint(path: Path, restart: bool) -> Iterator[Path]:
    """Yield the path of a checkpoint, which stays on disk only if the fit can be resumed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if restart:
        path.unlink(missing_ok=True)
    if resumed := path.exists():
        click.echo(f"Resuming from {path}; --restart discards it.", err=True)
    try:
        yield path
    except (cme.DataError, cme.ModelError):
        if not resumed:  # the input has to change, after which this checkpoint would be refused
            path.unlink(missing_ok=True)
        raise
    path.unlink(missing_ok=True)


def _moments(result: Any) -> pd.DataFrame:
    """The columns `X` and `X sd` for each species and observable X."""
    mean, std = result.mean(), result.std()
    table = mean.assign(**{f"{name} sd": std[name].to_numpy() for name in std})
    return table[[column for name in mean for column in (name, f"{name} sd")]]


def _marginals(solution: cme.Solution) -> pd.DataFrame:
    import pandas as pd

    tables = {
        (time, name): solution.at(time).table(name).rename_axis("count")
        for time in solution.times
        for name in solution.network.species
    }
    return pd.concat(tables, names=["time", "species"]).reset_index()

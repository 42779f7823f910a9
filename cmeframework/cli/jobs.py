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
        summary if summary["note"].any() else summary.drop(columns="note"),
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
    try:
        checks = estimator.predictive(posterior, data)
    except cme.CMEError as error:  # the fit stands without its check
        warn(f"There is no predictive check. {error}")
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

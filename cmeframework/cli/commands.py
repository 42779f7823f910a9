"""The commands: their arguments and help. What they do is in `jobs`."""

import io
import os
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cmeframework import __version__
from cmeframework.cli import examples, jobs, options
from cmeframework.cli.output import Output, reworded
from cmeframework.errors import CMEError, CMEWarning
from cmeframework.progress import tell

if TYPE_CHECKING:
    from cmeframework.io import Problem

_INTERRUPTED = 130  # what shells expect after Ctrl-C


class _Commands(click.Group):
    """Lists commands in the order of use, and reports errors and warnings without a traceback."""

    def list_commands(self, context: click.Context) -> list[str]:
        return list(self.commands)

    def main(self, *arguments: Any, **settings: Any) -> Any:
        # Output that is redirected on Windows has a code page, which lacks most letters.
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        return super().main(*arguments, **settings)

    def invoke(self, context: click.Context) -> Any:
        os.environ["MPLBACKEND"] = "agg"  # figures go to files, so no display is needed
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("default", CMEWarning)
                warnings.showwarning = lambda message, *_: tell(f"Warning: {reworded(message)}")
                return super().invoke(context)
        except BrokenPipeError:
            raise
        except (CMEError, OSError) as error:
            raise click.ClickException(reworded(error)) from error
        except MemoryError:
            raise click.ClickException("Out of memory. Try a larger --tol, or fewer times.") from None
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            context.exit(_INTERRUPTED)


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(__version__, message="cmeframework %(version)s")
def main() -> None:
    """Distributions, hidden states and rate posteriors of stochastic reaction networks.

    A MODEL is an SBML file or a problem file. A PROBLEM is a TOML file that names an SBML model, the
    data, the noise and the priors. To begin:

    \b
      cme example
      cme fit eyam.toml
    """


@main.command(short_help="Write a working problem into the current folder.")
@click.argument("name", type=click.Choice(examples.NAMES), default="eyam", metavar="[NAME]")
@click.option(
    "--output",
    "-o",
    "folder",
    type=click.Path(file_okay=False, path_type=Path),
    default=".",
    metavar="FOLDER",
    help="Another folder.",
)
@options.overwrite
def example(name: str, folder: Path, overwrite: bool) -> None:
    """Write a model, its data and a problem file, to run and to adapt.

    \b
    NAME is one of
      eyam         real counts of the plague of 1666 (the default)
      gene         transcription and translation, with noisy counts
      three_stage  a gene that its own protein represses
      seiqr        an epidemic with quarantine
      seir         an epidemic with known rates, for `cme smooth`
    """
    examples.write(name, folder, overwrite)


@main.command(short_help="Describe a model, and estimate the size of its solve.")
@options.source("MODEL")
@click.option("--until", type=click.FloatRange(0), metavar="TIME", help="The end of the solve to estimate.")
def info(until: float | None, **source: Any) -> None:
    """Print a model's species, reactions, propensities, conserved sums and warnings, as they were read."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CMEWarning)  # the description lists them
        problem = _problem(**source)
    jobs.info(problem, until)


@main.command(short_help="Compute the distribution of the counts over time.")
@options.source("MODEL")
@options.times
@options.until
@options.solver
@options.output
def solve(
    times: list[float] | None,
    until: float | None,
    folder: Path | None,
    xlsx: bool,
    overwrite: bool,
    **source: Any,
) -> None:
    """Solve the master equation from time 0.

    Writes moments.csv, marginals.csv, solution.png and solution.cme.

    \b
      cme solve gene.xml --until 1000 --set c3=0.2
    """
    asked = options.chosen_times(times, until)
    names = ["moments.csv", "marginals.csv", "solution.png", "solution.cme"]
    output = Output(_folder(folder, source), names, xlsx, overwrite)
    jobs.solve(_problem(**source), asked, output)


@main.command(short_help="Draw random paths, or artificial data.")
@options.source("MODEL")
@options.times
@options.until
@click.option("--paths", type=click.IntRange(1), default=1, metavar="N", help="How many.  [default: 1]")
@click.option("--noisy", is_flag=True, help="Write readings with the problem file's noise, not the counts.")
@options.seed
@options.output
def simulate(
    times: list[float] | None,
    until: float | None,
    paths: int,
    noisy: bool,
    seed: int | None,
    folder: Path | None,
    xlsx: bool,
    overwrite: bool,
    **source: Any,
) -> None:
    """Draw exact paths by Gillespie's method.

    Writes paths.csv, which can serve as the data of a problem file.

    \b
      cme simulate gene.toml --times 10:200:10 --paths 5 --noisy --seed 1
    """
    asked = options.chosen_times(times, until)
    output = Output(_folder(folder, source), ["paths.csv"], xlsx, overwrite)
    jobs.simulate(_problem(**source), asked, paths, noisy, seed, output)


@main.command(short_help="Recover the hidden counts behind noisy readings.")
@options.source("PROBLEM")
@options.times
@options.solver
@options.output
def smooth(
    times: list[float] | None, folder: Path | None, xlsx: bool, overwrite: bool, **source: Any
) -> None:
    """Estimate the counts given all the readings, at the model's parameter values.

    Reports at the times of the data unless --times is given. Writes smoothed.csv, and for one
    trajectory smoothed.png and smoothed.cme.

    \b
      cme smooth seir.toml --times 0:10:0.25
    """
    output = Output(
        _folder(folder, source), ["smoothed.csv", "smoothed.png", "smoothed.cme"], xlsx, overwrite
    )
    jobs.smooth(_problem(**source), times, output)


@main.command(short_help="Infer the posterior of the parameters.")
@options.source("PROBLEM")
@click.option(
    "--method",
    type=click.Choice(["auto", "joint", "cross", "cubature", "mcmc", "hmc"]),
    help="[default: auto]",
)
@options.solver
@options.seed
@click.option("--workers", type=click.IntRange(1), metavar="N", help="Spread the work over N processes.")
@click.option("--scheduler", metavar="ADDRESS", help="Or over the workers of this Dask scheduler.")
@click.option("--restart", is_flag=True, help="Discard the checkpoint of an interrupted fit.")
@options.output
def fit(
    method: str | None,
    seed: int | None,
    workers: int | None,
    scheduler: str | None,
    restart: bool,
    folder: Path | None,
    xlsx: bool,
    overwrite: bool,
    **source: Any,
) -> None:
    """Compute the posterior of the parameters that have a prior.

    Writes summary.csv, corner.png, predictive.png and posterior.cme; with [derived] also derived.csv,
    and with [forecast] forecast.csv and forecast.png. For many [genes] it writes summary.csv, overview.png
    and fits.cme. An interrupted fit resumes when the same command is run again.

    \b
      cme fit eyam.toml
    """
    if workers and scheduler:
        raise click.UsageError("Give --workers or --scheduler, not both.")
    names = ["summary.csv", "corner.png", "predictive.png", "posterior.cme"]
    names += ["derived.csv", "forecast.csv", "forecast.png", "overview.png", "fits.cme"]
    output = Output(_folder(folder, source), names, xlsx, overwrite)
    problem = _problem(**source, fit=_given(method=method, seed=seed))
    spread = _given(workers=workers, scheduler=scheduler) or problem.fit_settings
    job = jobs.fit_genes if problem.has_genes else jobs.fit
    job(problem, spread.get("workers"), spread.get("scheduler"), restart, output)


@main.command(short_help="Predict the counts and readings to come.")
@options.source("PROBLEM")
@options.posterior
@options.times
@options.seed
@options.output
def forecast(
    posterior: Path | None,
    times: list[float] | None,
    seed: int | None,
    folder: Path | None,
    xlsx: bool,
    overwrite: bool,
    **source: Any,
) -> None:
    """Simulate on from the data, with the posterior that `cme fit` has saved.

    Reports at --times, or at those of [forecast]. Writes forecast.csv and forecast.png.

    \b
      cme forecast eyam.toml --times 4.5,5
    """
    output = Output(_folder(folder, source), ["forecast.csv", "forecast.png"], xlsx, overwrite)
    problem = _problem(**source, fit=_given(seed=seed), forecast=_given(times=times))
    if "times" not in problem.forecast_settings:
        raise click.UsageError("Give --times, or `times` under [forecast].")
    jobs.forecast(problem, jobs.saved_posterior(posterior or output.folder), output)
    output.report()


@main.command(short_help="Plan the next experiment.")
@options.source("PROBLEM")
@options.posterior
@options.times
@click.option("--cells", type=click.IntRange(1), metavar="N", help="How many cells to share among the times.")
@click.option("--criterion", type=click.Choice(["D", "A", "E"]), help="[default: D]")
@options.seed
@options.output
def design(
    posterior: Path | None,
    times: list[float] | None,
    cells: int | None,
    criterion: str | None,
    seed: int | None,
    folder: Path | None,
    xlsx: bool,
    overwrite: bool,
    **source: Any,
) -> None:
    """Share cells among times and conditions, for the most precise estimates of the parameters.

    It averages over the posterior that `cme fit` has saved, if there is one, and counts the problem's data
    as measured. The options replace the entries of [design]. Writes design.csv, standard_errors.csv and
    design.png.

    \b
      cme design gene.toml --times 0:300:50 --cells 1000
    """
    output = Output(
        _folder(folder, source), ["design.csv", "standard_errors.csv", "design.png"], xlsx, overwrite
    )
    problem = _problem(
        **source, fit=_given(seed=seed), design=_given(times=times, cells=cells, criterion=criterion)
    )
    if "times" not in problem.design_settings:
        raise click.UsageError("Give --times, or `times` under [design].")
    is_fitted = posterior or (output.folder / "posterior.cme").exists()
    jobs.design(problem, jobs.saved_posterior(posterior or output.folder) if is_fitted else None, output)


@main.command(short_help="Compare fitted models by their evidence.")
@click.argument("posteriors", nargs=-1, required=True, type=click.Path(path_type=Path))
def compare(posteriors: tuple[Path, ...]) -> None:
    """Print Bayes factors between models that were fitted to the same data.

    \b
      cme compare results/steady/posterior.cme results/bursty/posterior.cme
    """
    if len(set(posteriors)) < 2:
        raise click.UsageError("Give the posterior.cme of two fits or more.")
    jobs.compare(posteriors)


def _problem(path: Path, engine: str | None = None, tol: float | None = None, **tables: Any) -> "Problem":
    from cmeframework.io import Problem

    return Problem(path, solver=_given(engine=engine, tol=tol), **tables)


def _folder(chosen: Path | None, source: dict[str, Any]) -> Path:
    return chosen or Path("results", source["path"].stem)


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}

"""The options that commands share, and the parsing of their values."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from cmeframework.errors import DataError

Command = TypeVar("Command", bound=Callable[..., Any])

_MOST_TIMES = 1_000_000  # more is a slip in the step, and would fill the memory


def _assignments(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> dict[str, Any]:
    """NAME=VALUE pairs, whose values are written as in a problem file."""
    values = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals):
            raise click.BadParameter(f"write NAME=VALUE, not {text!r}.")
        values[name] = _value(value)
    return values


def _value(text: str) -> Any:
    from cmeframework.io.problem.toml import parse_toml

    try:
        return parse_toml(f"value = {text}", "The value")["value"]
    except DataError:
        return text  # a name without quotes, or a number like .5 that the problem's reader takes


def _times(context: click.Context, option: click.Parameter, text: str | None) -> list[float] | None:
    if text is None:
        return None
    try:
        return [time for part in text.split(",") for time in _range(*map(float, part.split(":")))]
    except (TypeError, ValueError, ArithmeticError):
        raise click.BadParameter(f"write times as 1,2,5 or as START:STOP:STEP, not {text!r}.") from None


def _range(start: float, *stop_and_step: float) -> list[float]:
    if not stop_and_step:
        return [start]
    stop, step = stop_and_step
    steps = math.floor((stop - start) / step + 1e-9)
    if not 0 <= steps < _MOST_TIMES:
        raise ValueError
    return [float(f"{start + step * number:.15g}") for number in range(steps + 1)]


def _together(*decorators: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def source(metavar: str) -> Callable[[Command], Command]:
    """The file to work on, and changes to its model."""
    pairs: dict[str, Any] = {"multiple": True, "metavar": "NAME=VALUE", "callback": _assignments}
    return _together(
        click.argument("path", metavar=metavar, type=click.Path(path_type=Path)),
        click.option("--set", "parameters", help="Change a parameter. May be repeated.", **pairs),
        click.option("--sbml", help="Set a switch of the SBML importer. May be repeated.", **pairs),
    )


solver = _together(
    click.option(
        "--engine", type=click.Choice(["auto", "tt", "sparse", "particles"]), help="[default: auto]"
    ),
    click.option("--tol", type=float, help="The solver's error in probability.  [default: 1e-6]"),
)
times = click.option(
    "--times", metavar="LIST", callback=_times, help="When to report: 1,2,5 or START:STOP:STEP."
)
until = click.option(
    "--until", type=click.FloatRange(0, min_open=True), metavar="TIME", help="Or at 51 times from 0 to this."
)
seed = click.option("--seed", type=click.IntRange(0), metavar="N", help="Seed of the random numbers.")
posterior = click.option(
    "--posterior",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="[default: posterior.cme in the output folder]",
)
overwrite = click.option("--overwrite", is_flag=True, help="Replace files that exist.")
output = _together(
    click.option(
        "--output",
        "-o",
        "folder",
        type=click.Path(file_okay=False, path_type=Path),
        metavar="FOLDER",
        help="Where to write.  [default: results/NAME, after the file's name]",
    ),
    click.option("--xlsx", is_flag=True, help="Write tables as xlsx, not CSV."),
    overwrite,
)


def chosen_times(listed: list[float] | None, end: float | None) -> list[float]:
    """The times that exactly one of --times and --until gives."""
    if listed is not None and end is None:
        return listed
    if listed is None and end is not None:
        return [float(f"{end * number / 50:.15g}") for number in range(51)]
    raise click.UsageError("Give either --until or --times, as in --until 100.")

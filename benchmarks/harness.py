"""Running measurements, each in a process of its own, and keeping their results.

A suite is a module with `RUNS`, a list of `Run`; `report(results)`, which gives Markdown; and `PAGE`,
the page of the manual that shows that report.
"""

from __future__ import annotations

import json
import os
import platform
import re
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from fnmatch import fnmatchcase
from importlib import import_module
from pathlib import Path
from typing import Any

import click
from numba.core.event import install_recorder

from benchmarks.problems import Error

ROOT = Path(__file__).parents[1]
SHARED = Path(os.environ.get("CME_SHARED") or ROOT.parent / "shared")  # holds data/, which is not distributed
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
_MARKED = re.compile(r"(<!-- results: begin -->\n).*(<!-- results: end -->)", re.DOTALL)


@dataclass
class Measurement:
    """What one run found. `seconds` is CPU time, and `elapsed` is by the clock."""

    name: str
    seconds: float = 0.0
    elapsed: float = 0.0
    megabytes: float = 0.0
    errors: list[Error] = field(default_factory=list)
    figures: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    failure: str = ""
    compiled: bool = False  # whether a kernel was missing from the cache while the clock ran

    @contextmanager
    def timing(self) -> Iterator[None]:
        """Time the work inside, and note the process's peak memory at its end."""
        cpu, clock = _cpu_seconds(), time.perf_counter()
        with install_recorder("numba:compile") as compilations:
            yield
        self.compiled |= bool(compilations.buffer)
        self.seconds, self.elapsed = _cpu_seconds() - cpu, time.perf_counter() - clock
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        self.megabytes = peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def _cpu_seconds() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


Results = Mapping[str, Measurement]


@dataclass(frozen=True)
class Run:
    """A task that fills in a measurement. A `long` one runs only when it is asked for by its full name."""

    name: str
    task: Callable[[Measurement], None]
    threads: int = 1
    long: bool = False
    timeout: float | None = 600.0
    alone: bool = False  # it is judged by the clock, so nothing may run beside it


def select(runs: Sequence[Run], patterns: Sequence[str]) -> list[Run]:
    """The runs whose name, or a part of it between slashes, matches one of the patterns."""

    def matches(run: Run, pattern: str) -> bool:
        if run.long:
            return pattern == run.name
        return any(fnmatchcase(part, pattern) for part in (run.name, *run.name.split("/")))

    for pattern in patterns:
        if not any(matches(run, pattern) for run in runs):
            raise click.UsageError(f"No run matches {pattern!r}. See --list.")
    return [run for run in runs if any(matches(run, pattern) for pattern in patterns or ["*"])]


def measure(suite: str, run: Run) -> Measurement:
    """Do a run in a new process. Whatever goes wrong there ends up in `failure`."""
    environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, str(run.threads))
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "measurement.json"
        command = [sys.executable, "-m", "benchmarks.harness", suite, run.name, str(output)]
        try:
            done = subprocess.run(
                command, env=environment, cwd=ROOT, timeout=run.timeout, capture_output=True, text=True
            )
        except subprocess.TimeoutExpired:
            return Measurement(run.name, failure=f"stopped after {run.timeout:g} s")
        if output.exists():
            return _from_json(output.read_text())
    click.echo(done.stderr, err=True)
    last_words = done.stderr.strip().splitlines()[-1:] or [f"exit status {done.returncode}"]
    return Measurement(run.name, failure=last_words[0])


def _work(suite: str, name: str, output: str) -> None:
    (run,) = (run for run in import_module(suite).RUNS if run.name == name)
    measurement = Measurement(name)
    with warnings.catch_warnings(record=True) as caught:
        run.task(measurement)
    measurement.warnings = sorted({str(warning.message) for warning in caught})
    Path(output).write_text(_to_json(measurement))


def _to_json(measurement: Measurement) -> str:
    return json.dumps(asdict(measurement), default=lambda array: array.tolist())


def _from_json(text: str) -> Measurement:
    fields = json.loads(text)
    return Measurement(**fields | {"errors": [Error(*error) for error in fields["errors"]]})


def load_results(path: Path) -> dict[str, Measurement]:
    """The latest measurement of each run in a file of results."""
    lines = path.read_text().splitlines() if path.exists() else []
    return {measurement.name: measurement for measurement in map(_from_json, lines)}


def markdown_table(rows: Iterable[Mapping[str, object]]) -> str:
    rows = list(rows)
    if not rows:
        return "Not measured."
    columns = list(dict.fromkeys(column for row in rows for column in row))
    lines = [
        columns,
        ["---"] * len(columns),
        *([cell(row.get(column, "")) for column in columns] for row in rows),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def runs_table(runs: Sequence[Run], results: Results) -> str:
    """A row for each run that has a result, and the names of the others."""

    def row(found: Measurement) -> dict[str, object]:
        if found.failure:
            return {"Run": f"`{found.name}`", "What ran": f"**{found.failure}**"}
        caution = {"Reported/true error": found.figures["caution"]} if "caution" in found.figures else {}
        return {
            "Run": f"`{found.name}`",
            "What ran": [found.figures.get("ran", ""), *found.warnings],
            "CPU s": found.seconds,
            "Peak MB": round(found.megabytes) or "",
            "Errors (limit)": found.errors,
            **caution,
        }

    missing = [f"`{run.name}`" for run in runs if not run.long and run.name not in results]
    table = markdown_table(row(results[run.name]) for run in runs if run.name in results)
    return table + (f"\n\nNot run: {', '.join(missing)}." if missing else "")


def cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"
    if isinstance(value, list):
        return "; ".join(map(cell, value))
    return str(value).replace("|", "\\|").replace("\n", " ")


def _machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = model[1] if model else platform.machine()
    software = f"{platform.system()}, Python {platform.python_version()}"
    return f"Measured on {processor}, {os.cpu_count()} cores, {software}."


def rewrite_page(page: Path, report: str) -> None:
    """Replace what stands between the page's two marks."""
    text, marks = _MARKED.subn(
        lambda match: f"{match[1]}{report}{match[2]}", page.read_text(encoding="utf-8")
    )
    if not marks:
        raise click.ClickException(f"{page} has no marks for the results.")
    page.write_text(text, encoding="utf-8")


@click.command()
@click.argument("patterns", nargs=-1)
@click.option("--list", "list_only", is_flag=True, help="List the runs, and stop.")
@click.option("--report-only", is_flag=True, help="Run nothing, and report the results so far.")
@click.option("--jobs", type=click.IntRange(1), default=1, help="How many one-thread runs go side by side.")
@click.option(
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    default=ROOT / "build" / "benchmarks",
    help="The folder for results.  [default: build/benchmarks]",
)
@click.option("--write-docs", is_flag=True, help="Put the report into its page under docs/.")
@click.pass_obj
def command(
    suite: str,
    patterns: tuple[str, ...],
    list_only: bool,
    report_only: bool,
    jobs: int,
    output: Path,
    write_docs: bool,
) -> None:
    """Do the runs that PATTERNS name, such as gene, tt/gene or 'cascade*'.

    By default all but the long ones run. Results are added to those of earlier calls, and the report
    shows the latest of each run.
    """
    module = import_module(suite)
    if list_only:
        click.echo("\n".join(run.name + "  (long)" * run.long for run in module.RUNS))
        return
    runs = [] if report_only else select(module.RUNS, patterns)
    output.mkdir(parents=True, exist_ok=True)
    log = output / f"{module.PAGE.stem}.jsonl"

    def do(run: Run) -> Measurement:
        found = measure(suite, run)
        if found.compiled:
            found = measure(suite, run)
        with log.open("a") as file:
            file.write(_to_json(found) + "\n")
        click.echo(
            f"{run.name}: {found.failure or cell([f'{found.seconds:.3g} s', *found.errors])}", err=True
        )
        return found

    with ThreadPoolExecutor(jobs) as pool:
        done = list(pool.map(do, [run for run in runs if not run.alone]))
    done += [do(run) for run in runs if run.alone]

    report = f"{_machine()}\n\n{module.report(load_results(log))}\n"
    log.with_suffix(".md").write_text(report, encoding="utf-8")
    click.echo(report)
    if write_docs:
        rewrite_page(module.PAGE, report)
    sys.exit(any(found.failure for found in done))


if __name__ == "__main__":
    _work(*sys.argv[1:])

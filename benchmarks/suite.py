"""The runs of `python -m benchmarks`, and the targets that they are held to."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks import networks, peers, reading, scaling, tasks
from benchmarks.baseline import SCRIPT_SECONDS, SCRIPTS
from benchmarks.harness import ROOT, Measurement, Results, Run, cell, markdown_table, runs_table

PAGE = ROOT / "docs" / "benchmarks.md"

_CHOICES = {"tt": "joint", "sparse": "cross", "auto": "auto"}  # the method that goes with each engine
_SPEED_UPS = {  # over the baseline: at least, and the aim
    "tt": {
        "seir_forward": (10, 30),
        "seir_smoothing": (20, 100),
        "gene": (100, 300),
        "three_stage": (50, 200),
        "seiqr": (15, 50),
    },
    "sparse": {
        "seir_forward": (100, 300),
        "seir_smoothing": (300, 1000),
        "gene": (1000, 5000),
        "three_stage": (1000, 3000),
        "seiqr": (100, 300),
    },
}
_PROBLEMS = {
    "sparse": [*SCRIPTS, "eyam", "stiff_1", "stiff_1e5"],
    "auto": [*SCRIPTS, "eyam", "cascade"],
    "tt": [
        *SCRIPTS,
        "eyam",
        "cascade",
        "cascade_shuffled",
        "cascade_10",
        "cascade_50",
        "cascade_100",
        "hopping_chain",
    ],
}
_LONG_PATHS = {  # each fires a few million reactions
    "gene": (networks.gene, 2e6),
    "three_stage": (networks.three_stage, 1.5e5),
    "hopping_chain": (networks.hopping_chain, 5e4),
    "cascade": (networks.cascade, 1e5),
}
_SIMULATORS = {
    "ours": peers.prepare_ours,
    "rebop_dense": partial(peers.prepare_rebop, sparse=False),
    "rebop_sparse": partial(peers.prepare_rebop, sparse=True),
    "gillespy2": peers.prepare_gillespy2,
}

RUNS = [
    *(
        Run(
            f"baseline/{name}",
            partial(tasks.run_baseline, name, recipe),
            long=name != "seir_forward",
            timeout=None,
        )
        for name, recipe in SCRIPTS.items()
    ),
    *(
        Run(
            f"{engine}/{name}",
            partial(tasks.solve, name, engine, _CHOICES[engine]),
            alone=(engine, name) == ("sparse", "seiqr"),
        )
        for engine, names in _PROBLEMS.items()
        for name in names
    ),
    Run(
        "two_threads/seiqr",
        partial(tasks.solve, "seiqr", "sparse", "cross", threads=2),
        threads=2,
        alone=True,
    ),
    Run("two_threads/dusp1", partial(tasks.fit_dusp1, threads=2), threads=2, alone=True),
    Run("chains/dusp1", tasks.check_dusp1_by_chains, long=True, timeout=None),
    *(
        Run(f"scaling/{kind}/{size}", partial(scaling.fit, kind, size))
        for kind, sizes in scaling.SIZES.items()
        for size in sizes
    ),
    *(Run(f"reading/{kind}", partial(reading.growth, kind)) for kind in reading.KINDS),
    Run("smoothed/cascade", tasks.smooth_cascade),
    Run("expm_multiply/seir_forward", partial(tasks.expm_multiply, "seir_forward")),
    Run("paths/cascade", partial(tasks.simulate_cascade, 10_000)),
    Run("million_paths/cascade", partial(tasks.simulate_cascade, tasks.MILLION), long=True, timeout=None),
    *(
        Run(f"firing/{name}/{tool}", partial(tasks.fire_reactions, prepare, network, time))
        for name, (network, time) in _LONG_PATHS.items()
        for tool, prepare in _SIMULATORS.items()
    ),
    Run("start/import", partial(tasks.import_package, "import cmeframework")),
    Run("start/import_all", partial(tasks.import_package, "from cmeframework import *")),
    Run("start/compile", tasks.compile_kernels),
]


class Verdict(NamedTuple):
    """A measured figure beside its target. A figure whose runs are missing is NaN."""

    what: str
    value: float
    target: str
    ok: bool


def _at_least(what: str, value: float, least: float, aim: float | None = None) -> Verdict:
    return Verdict(what, value, f"≥ {least:,}" + (f", aim {aim:,}" if aim else ""), value >= least)


def _at_most(what: str, value: float, most: float) -> Verdict:
    return Verdict(what, value, f"≤ {most:,}", value <= most)


class _Judge:
    """Compares measurements with each other and with the targets."""

    def __init__(self, results: Results) -> None:
        self.good = {name: found for name, found in results.items() if not found.failure}

    def _get(self, name: str) -> Measurement:
        return self.good.get(name) or Measurement(name, np.nan, np.nan, np.nan)

    def _seconds(self, name: str) -> float:
        return self._get(name).seconds

    def _fastest(self, *names: str) -> float:
        return min((self._seconds(name) for name in names if name in self.good), default=np.nan)

    def baseline(self, problem: str) -> tuple[float, str]:
        """The baseline's seconds, and how they are known."""
        if f"baseline/{problem}" in self.good:
            return self._seconds(f"baseline/{problem}"), "measured"
        if "baseline/seir_forward" in self.good:
            multiple = SCRIPT_SECONDS[problem] / SCRIPT_SECONDS["seir_forward"]
            return multiple * self._seconds("baseline/seir_forward"), "estimated"
        return float(SCRIPT_SECONDS[problem]), "the authors' scripts, not run here"

    def against_baseline(self) -> Iterator[Verdict]:
        for engine, targets in _SPEED_UPS.items():
            for problem, (least, aim) in targets.items():
                seconds, source = self.baseline(problem)
                what = f"`{engine}/{problem}`: times the baseline's speed ({cell(seconds)} s, {source})"
                yield _at_least(what, seconds / self._seconds(f"{engine}/{problem}"), least, aim)

    def tensor_trains(self) -> Iterator[Verdict]:
        cascade = self._seconds("tt/cascade")
        million, source = self._seconds("million_paths/cascade"), "measured"
        if np.isnan(million) and (scaled := self.good.get("paths/cascade")):
            million, source = scaled.seconds * tasks.MILLION / scaled.figures["paths"], "estimated"
        yield _at_least(
            f"`tt/cascade`: times the speed of a million paths ({cell(million)} s, {source})",
            million / cascade,
            10,
            50,
        )
        yield _at_most(
            "`tt/cascade_shuffled`: time over that in order",
            self._seconds("tt/cascade_shuffled") / cascade,
            2,
        )
        short, long = self._get("tt/cascade_10"), self._get("tt/cascade_100")
        yield _at_most(
            "cascade, 10 to 100 species: power of the growth in time",
            np.log10(long.seconds / short.seconds),
            1.25,
        )
        stored = [found.figures.get("result bytes", np.nan) for found in (short, long)]
        yield _at_most(
            "cascade, 10 to 100 species: power of the growth in storage",
            np.log10(stored[1] / stored[0]),
            1.25,
        )
        ratios = [
            ratio
            for name, found in self.good.items()
            if name.startswith("tt/")
            for ratio in found.figures.get("caution", ())
        ]
        yield _at_least("all `tt` runs: least reported error over true", min(ratios, default=np.nan), 1)
        yield _at_most("all `tt` runs: greatest reported error over true", max(ratios, default=np.nan), 1000)
        yield _at_most("`tt/gene`: peak MB", self._get("tt/gene").megabytes, 1000)
        peaks = [found.megabytes for name, found in self.good.items() if name.startswith("tt/")]
        yield _at_most("all `tt` runs: peak MB", max(peaks, default=np.nan), 2000)

    def sparse_and_auto(self) -> Iterator[Verdict]:
        ratio = self._seconds("expm_multiply/seir_forward") / self._seconds("sparse/seir_forward")
        yield _at_least("`sparse/seir_forward`: times the speed of `expm_multiply`", ratio, 10)
        ratio = self._seconds("sparse/stiff_1e5") / self._seconds("sparse/stiff_1")
        yield _at_most("stiffness: time at k = 1e5 over that at k = 1", ratio, 10)
        one, two = self._get("sparse/seiqr"), self._get("two_threads/seiqr")
        yield _at_least("`two_threads/seiqr`: times the speed of one thread", one.elapsed / two.elapsed, 1.5)
        if one.figures and two.figures:
            shift = np.abs(np.subtract(one.figures["mean"], two.figures["mean"]) / one.figures["sd"]).max()
            yield _at_most("`two_threads/seiqr`: change of the means, in standard deviations", shift, 1e-6)
        yield _at_most(
            "`two_threads/dusp1`: seconds by the clock", self._get("two_threads/dusp1").elapsed, 300
        )
        for problem in (*SCRIPTS, "cascade"):
            ratio = self._seconds(f"auto/{problem}") / self._fastest(f"tt/{problem}", f"sparse/{problem}")
            yield _at_most(f"`auto/{problem}`: time over the best explicit choice", ratio, 1.5)

    def larger_data(self) -> Iterator[Verdict]:
        for kind, sizes in scaling.SIZES.items():
            small, large = (self._get(f"scaling/{kind}/{size}") for size in sizes)
            yield _at_most(f"ten times the {kind}: times the time", large.seconds / small.seconds, 12)
            yield _at_most(f"ten times the {kind}: times the memory", large.megabytes / small.megabytes, 12)
        for kind in reading.KINDS:
            growth = self._get(f"reading/{kind}").figures.get("growth", np.nan)
            yield _at_most(f"`reading/{kind}`, ten times the rows: times the time", growth, 12)

    def simulator_and_start(self) -> Iterator[Verdict]:
        for name in _LONG_PATHS:
            ours, *others = (f"firing/{name}/{tool}" for tool in _SIMULATORS)
            yield _at_least(
                f"`{ours}`: times the speed of the fastest peer",
                self._fastest(*others) / self._seconds(ours),
                1,
            )
        yield _at_most("`import cmeframework`: seconds", self._seconds("start/import"), 1)
        yield _at_most("compiling all kernels: seconds", self._seconds("start/compile"), 20)

    def verdicts(self) -> list[Verdict]:
        groups = (
            self.against_baseline,
            self.tensor_trains,
            self.sparse_and_auto,
            self.larger_data,
            self.simulator_and_start,
        )
        return [verdict for group in groups for verdict in group() if not np.isnan(verdict.value)]


def report(results: Results) -> str:
    targets = markdown_table(
        {"Figure": what, "Measured": float(value), "Target": target, "Met": "yes" if ok else "**no**"}
        for what, value, target, ok in _Judge(results).verdicts()
    )
    return f"### Targets\n\n{targets}\n\n### Runs\n\n{runs_table(RUNS, results)}"

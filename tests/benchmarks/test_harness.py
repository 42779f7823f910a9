from pathlib import Path

import click
import pytest
from click.testing import CliRunner

from benchmarks import harness, paper, suite
from benchmarks.harness import Measurement, Run
from benchmarks.problems import Error


def succeed(measurement):
    measurement.errors = [Error("mean", 0.5, 0.1)]


def fail(measurement):
    raise RuntimeError("out of luck")


# This module is a suite itself.
RUNS = [Run("toy/fail", fail), Run("toy/succeed", succeed), Run("toy/long", fail, long=True)]
PAGE = Path("toy.md")


def report(results):
    return "; ".join(f"{found.name}: {found.failure or found.errors}" for found in results.values())


def test_a_failure_does_not_stop_the_rest(tmp_path):
    done = CliRunner().invoke(harness.command, ["--output", tmp_path], obj=__name__)
    assert done.exit_code == 1
    expected = "toy/fail: RuntimeError: out of luck; toy/succeed: [mean 0.5 (OVER 0.1)]\n"
    assert (tmp_path / "toy.md").read_text().endswith(expected)


def test_selection():
    def names(*patterns):
        return [run.name for run in harness.select(suite.RUNS, patterns)]

    assert names("seir_smoothing") == ["sparse/seir_smoothing", "auto/seir_smoothing", "tt/seir_smoothing"]
    assert names("baseline") == ["baseline/seir_forward"]
    assert names("baseline/gene") == ["baseline/gene"]
    with pytest.raises(click.UsageError, match="'gnee'"):
        names("gnee")


def test_ratios_say_where_the_baseline_comes_from():
    results = {"tt/gene": Measurement("tt/gene", seconds=10.0)}
    assert "not run here) | 397 | ≥ 100, aim 300 | yes" in suite.report(results)
    results["baseline/seir_forward"] = Measurement("baseline/seir_forward", seconds=55.3)
    assert "(397 s, estimated) | 39.7 | ≥ 100, aim 300 | **no**" in suite.report(results)
    results["baseline/gene"] = Measurement("baseline/gene", seconds=2000.0)
    assert "(2,000 s, measured) | 200 |" in suite.report(results)


@pytest.mark.parametrize("module", [suite, paper])
def test_only_the_marked_part_of_a_page_is_rewritten(module, tmp_path):
    page, before = tmp_path / "page.md", module.PAGE.read_text(encoding="utf-8")
    page.write_text(before, encoding="utf-8")
    harness.rewrite_page(page, module.report({}) + "\n")
    after = page.read_text(encoding="utf-8")
    assert module.report({}) in after
    assert after.split("<!-- results")[::2] == before.split("<!-- results")[::2]

"""A full disk, a closed pipe or a narrow code page loses no result."""

import errno
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

import cmeframework as cme
from cmeframework.cli import main
from tests.small_problem import RATE, SHAPE, write_problem

RESULTS = Path("results/birth")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "spare").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "spare"))
    write_problem(tmp_path)
    return tmp_path


def fill_the_disk(monkeypatch, is_full):
    replace = os.replace

    def failing(source, target):
        if is_full(Path(target)):
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    monkeypatch.setattr(os, "replace", failing)


def assert_right(posterior):
    assert posterior.mean()["k"] == pytest.approx(SHAPE / RATE, rel=5e-3)


def test_a_checkpoint_that_fails_in_mid_fit_draws_one_warning(monkeypatch):
    problem = cme.Problem("birth.toml")
    fill_the_disk(monkeypatch, lambda target: target.name == "journal.cme" and target.exists())
    with pytest.warns(cme.CMEWarning, match="No space left.*goes on") as caught:
        assert_right(problem.estimator.fit(problem.data, checkpoint="journal.cme"))
    assert len(caught) == 1


def test_a_fit_that_cannot_be_saved_is_printed_and_kept_elsewhere(monkeypatch, folder):
    fill_the_disk(monkeypatch, lambda target: target.name in ("posterior.cme", "summary.csv"))
    result = CliRunner().invoke(main, "fit birth.toml", catch_exceptions=False)
    (spare,) = (folder / "spare").glob("*posterior.cme")
    assert result.exit_code == 1 and "Log evidence" in result.stdout
    assert all(part in result.stderr for part in ("No space left", "summary.csv", str(spare)))
    assert {path.name for path in RESULTS.iterdir()} == {"checkpoint.cme", "corner.png", "predictive.png"}
    assert_right(cme.load(spare))


@pytest.mark.parametrize(("number", "exit_code"), [(errno.EPIPE, 0), (errno.ENOSPC, 1)])  # `| head` is fine
def test_a_result_that_cannot_be_printed_is_saved(monkeypatch, number, exit_code):
    def closed(*_, **__):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(click, "echo", closed)
    assert CliRunner().invoke(main, "solve birth.xml --times 2").exit_code == exit_code
    assert cme.load(RESULTS / "solution.cme").mean()["X"].item() == pytest.approx(6, abs=1e-3)


@pytest.mark.parametrize("code_page", ["cp1252", "cp437", "ascii"])
def test_letters_that_a_code_page_lacks_are_escaped(code_page):
    cme.ReactionNetwork({"X": 1}, {}, [cme.Reaction("X -> 0", rate=1)], name="Wnt/λ").to_sbml("wnt.xml")
    result = CliRunner(charset=code_page).invoke(main, "info wnt.xml", catch_exceptions=False)
    assert result.exit_code == 0 and "Wnt/" in result.stdout and "X -> 0" in result.stdout


@pytest.mark.slow
@pytest.mark.parametrize("trouble", ["full", "damaged"])
def test_the_cache_of_compiled_code_is_never_needed(folder, trouble):
    resource = pytest.importorskip("resource")

    def simulate(largest_file=None):
        def limit():
            if largest_file:
                resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))

        script = "import cmeframework as c; print(c.simulate(c.Problem('birth.xml').network, [9], seed=1))"
        places = {"NUMBA_CACHE_DIR": str(folder / "cache"), "PYTHONPATH": str(Path(cme.__file__).parents[1])}
        command = [sys.executable, "-B", "-c", script]
        return subprocess.check_output(command, env=os.environ | places, preexec_fn=limit)

    first = simulate(largest_file=4000 if trouble == "full" else None)
    for file in (folder / "cache").rglob("*.nb?") if trouble == "damaged" else ():
        file.write_bytes(file.read_bytes()[:50])
    assert simulate() == first

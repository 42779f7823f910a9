import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import cmeframework as cme
from cmeframework.cli import examples, main
from cmeframework.cli.output import reworded
from cmeframework.io.problem.network import SBML_KEYS
from tests.small_problem import COUNTS, NOISE, PRIORS, RATE, SHAPE, write_problem

RESULTS = Path("results/birth")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_problem(tmp_path)
    return tmp_path


def run(line, code=0):
    result = CliRunner().invoke(main, line, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def assert_the_exact_posterior():
    summary = pd.read_csv(RESULTS / "summary.csv", index_col="parameter").loc["k"]
    assert summary["mean"] == pytest.approx(SHAPE / RATE, rel=5e-3)
    assert summary["std"] == pytest.approx(SHAPE**0.5 / RATE, rel=2e-2)


def test_help_loads_no_numerical_library():
    script = "import sys, cmeframework.cli; sys.exit(bool({'numpy', 'pandas', 'sympy'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", script], cwd=Path(cme.__file__).parents[1]).returncode == 0


@pytest.mark.parametrize("name", examples.NAMES)
def test_an_example_is_complete_and_is_not_written_twice(name):
    assert f"{name}.toml" in run(f"example {name}").output
    assert len(cme.Problem(f"{name}.toml").data) > 7
    assert "--overwrite" in run(f"example {name}", code=1).stderr


def test_info():
    text = run("info birth.xml --until 2 --set k=7").output
    assert all(part in text for part in ("0 -> X", "dose*k", "7", "states"))


@pytest.mark.parametrize("switch", SBML_KEYS)
def test_messages_say_how_to_give_a_switch_of_the_importer(switch):
    assert "--sbml" in reworded(f"Pass {switch}=.")


def test_solve():
    run("solve birth.xml --times 0:1:0.5,2 --set k=4 --tol 1e-9 --xlsx")
    moments = cme.read_observations(RESULTS / "moments.xlsx")
    np.testing.assert_allclose(moments[["X", "X sd"]].T, [[0, 2, 4, 8], np.sqrt([0, 2, 4, 8])], atol=1e-6)
    marginal = pd.read_excel(RESULTS / "marginals.xlsx").query("time == 2")
    np.testing.assert_allclose(marginal["probability"], stats.poisson.pmf(marginal["count"], 8), atol=1e-8)
    assert cme.load(RESULTS / "solution.cme").network.parameters["k"] == 4


def test_simulate_is_seeded_and_writes_data_that_a_problem_reads(folder):
    run("simulate birth.toml --until 1 --paths 3 --seed 1 --noisy")
    first = (RESULTS / "paths.csv").read_text()
    run("simulate birth.toml --until 1 --paths 3 --seed 1 --noisy --overwrite")
    assert (RESULTS / "paths.csv").read_text() == first
    write_problem(folder, counts=first)
    run("smooth birth.toml")
    smoothed = pd.read_csv(RESULTS / "smoothed.csv")
    np.testing.assert_allclose(smoothed["X"], pd.read_csv(RESULTS / "paths.csv")["X"], atol=1e-6)


def test_smooth_between_exact_counts():
    run("smooth birth.toml --times 3")
    assert cme.load(RESULTS / "smoothed.cme").mean()["X"].item() == pytest.approx(10, abs=1e-4)


def test_fit_then_compare(folder):
    run("fit birth.toml")
    assert_the_exact_posterior()
    assert {path.name for path in RESULTS.iterdir()} == {
        "summary.csv",
        "corner.png",
        "predictive.png",
        "posterior.cme",
    }
    assert "--overwrite" in run("fit birth.toml", code=1).stderr
    run("fit birth.toml --set dose=10 --output strong")
    factor = cme.load("strong/posterior.cme").bayes_factor(cme.load(RESULTS / "posterior.cme"))
    assert f"{factor:.3g}" in run("compare results/birth strong/posterior.cme").output


def test_an_interrupted_fit_resumes(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(cme.Posterior, "save", interrupt)
        assert run("fit birth.toml", code=130).stderr == "Interrupted.\n"
    with pytest.raises(cme.DataError, match="holds a checkpoint"):
        cme.load(RESULTS / "checkpoint.cme")
    assert "another fit" in run("fit birth.toml --set dose=2", code=1).stderr
    assert "Resuming" in run("fit birth.toml").stderr
    assert cme.load(RESULTS / "posterior.cme").stats["from_checkpoint"] > 0
    assert_the_exact_posterior()


def test_impossible_data_leave_no_checkpoint_in_the_way(folder):
    write_problem(folder, counts=COUNTS + "5,2\n")
    assert "time 5" in run("fit birth.toml", code=1).stderr
    assert not (RESULTS / "checkpoint.cme").exists()


@pytest.mark.slow
def test_fit_on_worker_processes(folder):
    write_problem(folder, f'data = "counts.csv"\n{NOISE}{PRIORS}[fit]\nworkers = 2\n')
    run("fit birth.toml")
    assert_the_exact_posterior()


@pytest.mark.slow
def test_fit_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(n_workers=2, host="127.0.0.1", dashboard_address=None) as cluster:
        run(f"fit birth.toml --scheduler {cluster.scheduler_address}")
    assert_the_exact_posterior()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit brith.toml", "Did you mean 'birth.toml'"),
        ("fit birth.xml", "problem file"),
        ("info counts.csv", "counts.csv"),
        ("solve birth.xml --until 1 --set kk=1", "Did you mean 'k'"),
        ("solve birth.xml --until 1 --set k=fast", "must be a number"),
        ("solve birth.xml --until 1 --sbml mole=true", "Did you mean 'moles'"),
        ("solve birth.xml --times -1", "not negative"),
        ("solve birth.xml --until 1 -o counts.csv/a", "Cannot write"),
        ("compare birth.xml counts.csv", "not a result"),
    ],
)
def test_errors_take_one_line(line, message):
    (error,) = run(line, code=1).stderr.splitlines()
    assert error.startswith("Error: ") and message in error


@pytest.mark.parametrize(
    "options", ["", "--until 1 --times 1", "--times 0:1", "--times 0:1:0", "--until 1 --set k"]
)
def test_wrong_usage(options):
    assert "Error" in run(f"solve birth.xml {options}", code=2).stderr

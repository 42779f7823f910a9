"""Networks far too large to solve end in an answer or a clear error, within 2 GB of address space."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import cmeframework as cme
from cmeframework.solve.size import Workload

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")

BILLION = 10**9

# The first species' count, its reactions, the time, and its mean then. It feeds a chain of the others.
KINDS = {
    "immigration": (0, {"0 -> X0": 1}, 1e9, 1e9),
    "exponential": (10, {"X0 -> 2 X0": 1}, 50, 10 * np.exp(50)),
    "explosive": (10, {"2 X0 -> 3 X0": 1}, 10, np.inf),
    "billion_decaying": (BILLION, {"X0 -> 0": 1}, 1, BILLION / np.e),
    "billion_steady": (BILLION, {"0 -> X0": BILLION, "X0 -> 0": 1}, 1, BILLION),
}


def solve(kind, size, engine):
    count, rates, until, mean = KINDS[kind]
    for k in range(1, size):
        rates = {**rates, f"X{k - 1} -> X{k - 1} + X{k}": 1, f"X{k} -> 0": 1}
    reactions = [cme.Reaction(equation, rate=rate) for equation, rate in rates.items()]
    network = cme.ReactionNetwork({f"X{k}": count for k in range(size)}, {}, reactions)
    integrator = cme.TimeIntegrator(cme.StateSpace(network), engine)
    print("solving", flush=True)
    try:
        found = integrator.solve([until]).mean()["X0"].item()
    except cme.SolverError as error:
        print(error)
        assert "simulate" in str(error), "the error says what to try"
    else:
        assert found == pytest.approx(mean, rel=1e-5)


def capped_solve(kind, size, engine):
    script = (
        "import os, resource, signal\n"
        "resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2)\n"
        "resource.setrlimit(resource.RLIMIT_CPU, (300, 300))\n"  # against a solve that never ends
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "os.environ.update(OMP_NUM_THREADS='1', OPENBLAS_NUM_THREADS='1')\n"
        f"from tests.solve.test_limits import solve; solve{kind, size, engine}"
    )
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen([sys.executable, "-c", script], cwd=Path(__file__).parents[2], **options)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["auto", "sparse", "tt"])
@pytest.mark.parametrize("size", [1, 2, 3, 5])
@pytest.mark.parametrize("kind", KINDS)
def test_a_solve_ends_in_an_answer_or_a_clear_error(kind, size, engine):
    with capped_solve(kind, size, engine) as process:
        output = process.stdout.read()
    assert process.returncode == 0, output


def test_a_hopeless_solve_is_refused_by_its_estimate(capsys):
    solve("billion_steady", 3, "tt")
    assert "an estimated 2e+16 states" in capsys.readouterr().out


@pytest.mark.parametrize("engine", ["sparse", "tt"])
def test_a_wrong_estimate_refuses_nothing(engine, monkeypatch):
    vast = Workload(states=1e20, span=1e10, spread=1e10, coupling=0.0, firings=1e10)
    monkeypatch.setattr("cmeframework.solve.integrator.estimate_workload", lambda *_: vast)
    network = cme.ReactionNetwork({"X": 0, "Y": 0}, {}, [cme.Reaction(f"0 -> {x}", rate=2) for x in "XY"])
    solution = cme.TimeIntegrator(cme.StateSpace(network), engine).solve([1])
    assert solution.engine == engine
    assert solution.mean().to_numpy() == pytest.approx(2, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["sparse", "tt"])
def test_ctrl_c_stops_a_solve(engine):
    with capped_solve("exponential", 1, engine) as process:
        assert process.stdout.readline() == "solving\n"
        time.sleep(0.3)
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in process.stdout.read()

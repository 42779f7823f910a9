import itertools
import time

import pytest

import cmeframework as cme
from cmeframework.progress import progress, progress_part


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    return now


def work(clock, seconds, total):
    with progress("Fitting", total) as advance:
        for _ in range(seconds):
            clock[0] += 1
            advance(1)


def test_work_of_under_a_minute_leaves_a_log_empty(clock, capsys):
    work(clock, 55, total=55)
    assert capsys.readouterr().err == ""


def test_long_work_tells_a_log_early_and_seldom_how_long_it_takes(clock, capsys):
    work(clock, 3600, total=3600)
    lines = capsys.readouterr().err.splitlines()
    assert lines[0] == "Fitting: 0% done after 10 s, about 60 min left."
    assert lines[-1] == "Fitting: done after 60 min." and len(lines) < 15


@pytest.mark.parametrize("total", [None, 20])
def test_work_of_unknown_or_misjudged_length_says_that_it_lives(clock, capsys, total):
    work(clock, 70, total)
    assert "still at work after 61 s" in capsys.readouterr().err


def test_inner_work_keeps_the_log_of_the_outer_alive(clock, capsys):
    with progress("Searching"):
        work(clock, 70, total=70)
    assert {line.split(":")[0] for line in capsys.readouterr().err.splitlines()} == {"Searching"}


def test_a_slow_solve_says_how_long_it_takes(monkeypatch, capsys):
    network = cme.ReactionNetwork({"X": 0}, {}, [cme.Reaction("0 -> X", rate=1)])
    monkeypatch.setattr(time, "monotonic", itertools.count(0.0, 30.0).__next__)
    cme.TimeIntegrator(cme.StateSpace(network)).solve([1, 2, 3, 4])
    assert " left." in capsys.readouterr().err


def test_inner_bars_fill_their_part_and_no_more():
    amounts = []
    with progress_part(amounts.append, 10), progress("inner", total=4) as advance:
        advance(1)
        with progress("unrelated", total=1) as ignored:
            ignored(1)
        with progress_part(advance, 2), progress("innermost", total=1) as finest:
            finest(0.5)
        advance(7)
    assert amounts == [2.5, 2.5, 2.5, 2.5, 0]

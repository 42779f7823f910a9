"""Mutated files give a result or a CMEError. CME_FUZZ sets how many mutants of each are tried."""

import os
import random
import re
import shutil
import zipfile
from contextlib import suppress
from pathlib import Path

import pytest

import cmeframework as cme
from tests.small_problem import write_problem

pytestmark = pytest.mark.filterwarnings("ignore")

MUTANTS = int(os.environ.get("CME_FUZZ", 100))
TABLES = {
    "trajectory,time,X,note\na,1,2.5,dim\na,2,4,\nb,1,1,\nb,2,5,ok\nTotal,6,12.5,\n": {},
    'Run 2\nTime (min);X\nmin;spots\n0,5;"1.250"\n2;(3)\n': {"unit": "hour"},
    "date\ttime\tX\n22/01/78\t10:30\t1\n3 Feb 1978\t1:00 pm\t2\n": {"origin": "1978-01-21", "unit": "day"},
    "date,X\n1978-01-22T10:30:00+01:00,1\n1978-W05-1 1:00Z,2\n": {"origin": "1978-01-21", "unit": "day"},
    "time X\n0:30:00 1\n26:00:00.5 2\n": {"origin": "0:10:00", "unit": "hour"},
}
PIECES = [
    *",;\t\n\r \"'#=()[]{}.-+:/\\\0\u00a0²٣é",
    "",
    "time",
    "date",
    "Total",
    "NA",
    "0",
    "0001",
    "9999",
    "1e308",
]
PIECES += ["9" * 400, "nan", "inf", "sep=", "```", "24:00", "1,250"]
VALUES = ["0", "-1", "0.5", "1e308", "nan", "inf", "true", '""', '"k"', '"X"', '"?"', "[]", "[1, 2]", '["X"]']
VALUES += ["{}", "{ X = 1 }", '{ X = "k" }', "{ X = [] }", "[[]]", "[{}]", "1978-01-21", "09:30:00", "9" * 30]


def mutant(text, rng):
    tokens = re.findall(r"\w+|\W", text)
    for _ in range(rng.randint(1, 4)):
        start = rng.randrange(len(tokens) + 1)
        tokens[start : start + rng.choice([0, 1, 1, 2, 9])] = [rng.choice(rng.choice([PIECES, tokens]))]
    return "".join(tokens)


@pytest.mark.parametrize("table", TABLES, ids=range(len(TABLES)))
def test_mutated_tables(read, table):
    rng, read_ones = random.Random(0), 0
    for _ in range(MUTANTS):
        with suppress(cme.DataError):
            frame = read(mutant(table, rng), **TABLES[table])
            assert len(frame) and frame["time"].notna().all()
            read_ones += 1
    assert read_ones


def test_mutated_workbooks(workbook):
    path, rng = workbook(counts=[["time", "X"], [1, 2.5], [2, "=B2"], ["3", None]]), random.Random(0)
    with zipfile.ZipFile(path) as book:
        parts = {name: book.read(name).decode() for name in book.namelist() if "theme" not in name}
    for _ in range(MUTANTS // 4):
        chosen = rng.choice(list(parts))
        with zipfile.ZipFile(path, "w") as book:
            for name, text in parts.items():
                book.writestr(name, mutant(text, rng) if name == chosen else text)
        with suppress(cme.DataError):
            assert "time" in cme.read_observations(path)


@pytest.mark.parametrize(
    "sample", sorted(Path(__file__).parent.glob("problem_version_*.toml")), ids=lambda p: p.stem
)
def test_mutated_problem_files(tmp_path, sample):
    path, rng, text = write_problem(tmp_path), random.Random(0), sample.read_text()
    for table in sample.parent.glob("*.csv"):
        shutil.copy(table, tmp_path)
    values = list(re.finditer(r'(?<== )("[^"]*"|[\w.-]+|\[[^][]*\]|\{[^{}]*\})', text))
    values += re.finditer(r'(?<== )("[^"]*"|[\w.-]+)', text)
    for number in range(MUTANTS // 2):
        value = rng.choice(values)
        changed = text[: value.start()] + rng.choice(VALUES) + text[value.end() :]
        path.write_text(changed if number % 4 else mutant(text, rng), encoding="utf-8")
        with suppress(cme.CMEError):
            problem = cme.Problem(path)
            assert problem.data is not None and problem.estimator.priors.names

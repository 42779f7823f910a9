"""What users stored with a release opens with the same numbers."""

import json
from pathlib import Path

import pytest

from tests.released_files import numbers

SAMPLES = [
    pytest.param(index.with_name(name), expected, id=f"{index.parent.name}/{name}")
    for index in sorted(Path(__file__).parent.glob("releases/*/numbers.json"))
    for name, expected in json.loads(index.read_text()).items()
]


@pytest.mark.parametrize(("path", "expected"), SAMPLES)
def test_a_stored_file_gives_the_numbers_that_it_gave(path, expected):
    is_solved_anew = path.suffix == ".toml"
    assert numbers(path) == pytest.approx(expected, rel=1e-5 if is_solved_anew else 1e-7, abs=1e-12)

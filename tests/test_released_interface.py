"""A program written against a release keeps working."""

import json
from pathlib import Path
from pkgutil import resolve_name

import pytest

from cmeframework.cli import main
from tests.released_interface import arguments, documented_attributes, options

RELEASES = [
    json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("releases/*/interface.json"))
]

pytestmark = pytest.mark.parametrize("release", RELEASES)


def breaks(before, now):
    """The arguments that an old call can no longer give in the same way, or leave out."""
    rows = {name: (position, kind, default) for position, (name, kind, default) in enumerate(now)}
    for position, (name, kind, default) in enumerate(before):
        if kind.startswith("VAR"):
            holds = kind in [row[1] for row in now]
        elif holds := name in rows:
            new_position, new_kind, new_default = rows[name]
            holds = new_kind in (kind, "POSITIONAL_OR_KEYWORD") and default in (None, new_default)
            holds &= kind == "KEYWORD_ONLY" or new_position == position
        if not holds:
            yield name
    known = {row[0] for row in before}
    yield from (
        name for name, kind, default in now if not (name in known or default or kind.startswith("VAR"))
    )


def test_every_name_imports_from_where_it_did_and_takes_the_same_calls(release):
    assert len(release["calls"]) > 100
    found = {path: resolve_name(path) for path in release["calls"]}
    broken = {
        path: list(breaks(before, arguments(found[path])))
        for path, before in release["calls"].items()
        if before is not None
    }
    assert {path: names for path, names in broken.items() if names} == {}


def test_documented_attributes_remain(release):
    for path, names in release["attributes"].items():
        cls = resolve_name(path)
        assert set(names) <= {*documented_attributes(cls), *dir(cls)}, path


def test_commands_keep_their_options(release):
    for name, before in release["commands"].items():
        assert before.items() <= options(main.commands[name]).items(), name

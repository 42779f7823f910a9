"""Parsing TOML within limits, since tomllib has none on nesting or on the size of a number."""

import re
import sys
import tomllib
from collections.abc import Mapping
from typing import Any

from cmeframework.errors import DataError
from cmeframework.io.limits import DEEPEST_PROBLEM, check_limit

_TEXT_OR_COMMENT = re.compile(
    r'''"""(?:[^\\]|\\.?)*?(?:"{3,5}|\Z)|\'\'\'.*?(?:'{3,5}|\Z)|"(?:[^"\\\n]|\\.)*"?|'[^'\n]*'?|#[^\n]*''',
    re.DOTALL,
)
_STRUCTURE = re.compile(r"[][{}.,=\n]")


def parse_toml(text: str, source: object) -> dict[str, Any]:
    """The entries of a TOML document. `source` is what messages call it."""
    check_limit(source, "levels of nesting", _depth(text), DEEPEST_PROBLEM, "Check its brackets and keys.")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        plain = text.translate(
            str.maketrans("\u00a0“”", ' ""')
        )  # as web pages and word processors write them
        if plain != text:
            return parse_toml(plain, source)
        raise DataError(f"{source} is not valid TOML: {error}{_quoted_line(text, error)}") from None
    except ValueError:  # Python converts no more than some thousand digits
        raise DataError(f"{source} has a number with too many digits.") from None


def check_numbers(value: object, source: object, key: str = "") -> None:
    """Refuse a whole number that no float can hold."""
    if isinstance(value, Mapping):
        for name, item in value.items():
            check_numbers(item, source, f"{key}.{name}" if key else name)
    elif isinstance(value, list):
        for item in value:
            check_numbers(item, source, key)
    elif isinstance(value, int) and abs(value) > sys.float_info.max:
        raise DataError(f"{source}: the number in {key!r} has too many digits.")


def _depth(text: str) -> int:
    """The most brackets that are open at once, with the dots of the keys that lead there."""
    opened, dots, deepest = [0], 0, 0
    for sign in _STRUCTURE.findall(_TEXT_OR_COMMENT.sub("", text)):
        if sign in "[{":
            opened.append(opened[-1] + dots + 1)
        elif sign in "]}" and len(opened) > 1:
            opened.pop()
        dots = dots + 1 if sign == "." else dots if sign == "=" else 0
        deepest = max(deepest, opened[-1] + dots)
    return deepest


def _quoted_line(text: str, error: tomllib.TOMLDecodeError) -> str:
    position = re.search(r"at line (\d+), column \d+\)$", str(error))
    line = text.split("\n")[int(position[1]) - 1].strip() if position else ""
    return f", in `{line[:100]}`." if line else "."

"""Labels that differ in what a reader hardly sees, and would split one trajectory in two."""

import re
import unicodedata
from collections.abc import Iterable

# Dashes, and the Cyrillic and Greek letters that a keyboard in another layout gives for Latin ones.
_TWINS = str.maketrans("‐‑‒–—−’‘асеорхуіАВСЕНКМОРТХΑΒΕΗΙΚΜΝΟΡΤΧο", "------''aceopxyiABCEHKMOPTXABEHIKMNOPTXo")
_IDLE_SPACE = re.compile(r"(?<!\d) | (?!\d)")  # that between two digits tells "1 11" from "11 1"


def look_alikes(labels: Iterable[str]) -> tuple[str, str] | None:
    """The first two labels that are probably meant as one."""
    seen: dict[str, str] = {}
    for text in dict.fromkeys(labels):
        if (first := seen.setdefault(_skeleton(text), text)) != text:
            return first, text
    return None


def _skeleton(text: str) -> str:
    if not text.isascii():
        decomposed = unicodedata.normalize("NFKD", text).translate(_TWINS)
        text = "".join(letter for letter in decomposed if unicodedata.category(letter) != "Cf")
    if (whole := text.removesuffix(".0")).isdigit():
        return whole.lstrip("0")
    return _IDLE_SPACE.sub("", text).casefold()

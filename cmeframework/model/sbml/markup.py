"""A first pass over the XML. libsbml expands entities and recurses without limit, so it gets checked text."""

from __future__ import annotations

import re
from typing import NamedTuple
from xml.parsers import expat

from cmeframework.errors import ModelError
from cmeframework.model.formula.limits import LimitError
from cmeframework.model.sbml import limits

_PACKAGE = re.compile(r"sbml\.org/sbml/level3/version\d+/(\w+)/")
_WHOLE, _DECIMAL = r"[-+]?[0-9]+", r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)"
_REAL = rf"{_DECIMAL}(?:[eE]{_WHOLE})?|[-+]?INF|NaN"
_SEP = "<sep/>"
_NUMBERS = {
    "integer": _WHOLE,
    "real": _REAL,
    "e-notation": rf"(?:{_REAL})\s*{_SEP}\s*{_WHOLE}",
    "rational": rf"{_WHOLE}\s*{_SEP}\s*{_WHOLE}",
}
_QUALIFIERS = {"logbase": "log", "degree": "root"}
_PROSE = ("notes", "annotation", "annotation-xml", "message")


class Root(NamedTuple):
    """The root element's name, and whether each SBML package that it declares is marked as required."""

    name: str
    packages: dict[str, bool]


def check_markup(text: str) -> Root:
    """Refuse XML that is broken, has a DOCTYPE, is nested too deep, or has math that libsbml misreads."""
    scan = _Scan()
    try:
        scan.parser.Parse(text.encode(errors="surrogatepass"), True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        if not scan.root.name:
            raise ModelError(f"line {error.lineno}: the file is empty or is not XML ({cause}).") from None
        if scan.open and cause.startswith(("no element found", "unclosed")):
            cause = f"it ends inside <{scan.open[-1].name}>, so the file is truncated"
        raise ModelError(
            f"line {error.lineno}, column {error.offset + 1}: the XML is broken ({cause}). Export it again."
        ) from None
    return scan.root


class _Element:
    __slots__ = ("attributes", "children", "depth", "is_prose", "name", "text")

    def __init__(self, name: str, attributes: dict[str, str], is_prose: bool) -> None:
        self.name, self.attributes, self.is_prose = name, attributes, is_prose
        self.children: list[str] = []
        self.text: list[str] = []  # of a number
        self.depth = 0


class _Scan:
    def __init__(self) -> None:
        self.root = Root("", {})
        self.open: list[_Element] = []
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.StartDoctypeDeclHandler = self.doctype
        self.parser.StartNamespaceDeclHandler = self.namespace
        self.parser.StartElementHandler = self.start
        self.parser.EndElementHandler = self.end
        self.parser.CharacterDataHandler = self.text

    def stop(self, cause: str) -> ModelError:
        return LimitError(f"line {self.parser.CurrentLineNumber}: {cause}")

    def doctype(self, *_: object) -> None:
        raise self.stop("the file has a DOCTYPE, which SBML never needs and which is not read. Remove it.")

    def namespace(self, prefix: str | None, uri: str | None) -> None:
        if not self.root.name and (package := _PACKAGE.search(uri or "")):
            self.root.packages[package[1]] = False

    def start(self, name: str, attributes: dict[str, str]) -> None:
        name = name.rpartition(" ")[2]
        if not self.root.name:
            self.root = self.root._replace(name=name)
            for attribute, value in attributes.items():
                uri, _, key = attribute.rpartition(" ")
                if uri and key == "required":
                    package = _PACKAGE.search(uri)
                    self.root.packages[package[1] if package else uri] = value.strip() in ("true", "1")
        self.text(f"<{name}/>")
        self.open.append(
            _Element(name, attributes, name in _PROSE or bool(self.open and self.open[-1].is_prose))
        )
        if len(self.open) > limits.MAX_XML_DEPTH:
            raise self.stop(f"elements are nested deeper than the limit of {limits.MAX_XML_DEPTH} levels.")
        if sum(map(attributes.get("formula", "").count, "+-*/^(")) > limits.MAX_CHAINED_OPERANDS:
            raise self.stop(limits.TOO_MANY_OPERANDS)

    def text(self, text: str) -> None:
        if self.open and self.open[-1].name == "cn":
            self.open[-1].text.append(text)

    def end(self, name: str) -> None:
        element = self.open.pop()
        if element.name == "apply" and not element.children:  # libsbml can crash on it
            raise self.stop("a formula has an empty <apply>. Give it an operator and operands.")
        if not element.is_prose and (fault := _misread(element)):
            raise self.stop(fault)
        # libsbml holds a sum or product of n operands as a chain that is n deep.
        depth = element.depth + (len(element.children) if element.name == "apply" else 0)
        if depth > limits.MAX_CHAINED_OPERANDS:
            raise self.stop(limits.TOO_MANY_OPERANDS)
        if self.open:
            self.open[-1].children.append(element.name)
            self.open[-1].depth = max(self.open[-1].depth, depth)


def _misread(element: _Element) -> str | None:
    """What is wrong with MathML that libsbml would read as something else, without a word."""
    children = element.children
    if element.name == "cn":
        kind, text = element.attributes.get("type", "real"), "".join(element.text).strip()
        if element.attributes.get("base", "10").strip() != "10":
            return "a number is given in another base than 10. Write it as a decimal."
        if kind in _NUMBERS and not re.fullmatch(_NUMBERS[kind], text, re.IGNORECASE):
            return f"{text[:40]!r} is no number of the type {kind!r}. Correct the number or its type."
    elif element.name in ("ci", "csymbol") and children:
        return f"<{element.name}> takes a name, not <{children[0]}>. Correct it."
    elif element.name == "apply":
        for qualifier, operator in _QUALIFIERS.items():
            is_qualified = qualifier in children or (children[0] == operator and len(children) > 2)
            if is_qualified and (children[:2] != [operator, qualifier] or children[2:] in ([], [qualifier])):
                return f"<{operator}/> takes an optional <{qualifier}>, then one operand. Correct it."
    elif element.name in (*_QUALIFIERS, "otherwise", "piece"):
        if len(children) != (wanted := 1 + (element.name == "piece")):
            return f"<{element.name}> takes {wanted} formula(s), not {len(children)}. Correct it."
    elif element.name == "piecewise" and (
        {*children[:-1]} - {"piece"} or {*children} - {"piece", "otherwise"}
    ):
        return "<piecewise> takes <piece> elements, and last at most one <otherwise>. Correct it."
    return None

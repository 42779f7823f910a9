"""A first pass over the XML. libsbml expands entities and recurses without limit, so it gets checked text."""

from __future__ import annotations

import re
from typing import NamedTuple
from xml.parsers import expat

from cmeframework.errors import ModelError
from cmeframework.model.formula.limits import LimitError
from cmeframework.model.sbml import limits

_PACKAGE = re.compile(r"sbml\.org/sbml/level3/version\d+/(\w+)/")


class Root(NamedTuple):
    """The root element's name, and whether each SBML package that it declares is marked as required."""

    name: str
    packages: dict[str, bool]


def check_markup(text: str) -> Root:
    """Refuse XML that is broken, has a DOCTYPE, or is nested past the limits."""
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
    __slots__ = ("children", "depth", "name")

    def __init__(self, name: str) -> None:
        self.name, self.children, self.depth = name, 0, 0


class _Scan:
    def __init__(self) -> None:
        self.root = Root("", {})
        self.open: list[_Element] = []
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.StartDoctypeDeclHandler = self.doctype
        self.parser.StartNamespaceDeclHandler = self.namespace
        self.parser.StartElementHandler = self.start
        self.parser.EndElementHandler = self.end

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
        self.open.append(_Element(name))
        if len(self.open) > limits.MAX_XML_DEPTH:
            raise self.stop(f"elements are nested deeper than the limit of {limits.MAX_XML_DEPTH} levels.")
        if sum(map(attributes.get("formula", "").count, "+-*/^(")) > limits.MAX_CHAINED_OPERANDS:
            raise self.stop(limits.TOO_MANY_OPERANDS)

    def end(self, name: str) -> None:
        element = self.open.pop()
        if element.name == "apply" and not element.children:  # libsbml can crash on it
            raise self.stop("a formula has an empty <apply>. Give it an operator and operands.")
        # libsbml holds a sum or product of n operands as a chain that is n deep.
        depth = element.depth + (element.children if element.name == "apply" else 0)
        if depth > limits.MAX_CHAINED_OPERANDS:
            raise self.stop(limits.TOO_MANY_OPERANDS)
        if self.open:
            self.open[-1].children += 1
            self.open[-1].depth = max(self.open[-1].depth, depth)

"""Write docs/api.md from the docstrings of the public names: `make api`."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import cmeframework
from cmeframework import inference, io, model, plots, solve, spaces

PAGE = Path(__file__).with_name("api.md")

_LAYERS = {
    "Models": model,
    "Spaces": spaces,
    "Solving": solve,
    "Inference": inference,
    "Files": io,
    "Figures": plots,
}
_ERRORS = ("CMEError", "ModelError", "DataError", "SolverError", "CMEWarning")
_SECTION = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)
_LISTS = ("Parameters", "Attributes", "Raises")
_INTRODUCTION = """# API

Generated from the docstrings by `make api`. `cme` stands for `import cmeframework as cme`.
Names that are not listed here are internal and may change.
"""


def page() -> str:
    """The whole page."""
    groups = {
        title: {_qualified(name, layer): getattr(layer, name) for name in layer.__all__}
        for title, layer in _LAYERS.items()
    }
    groups["Errors"] = {f"cme.{name}": getattr(cmeframework, name) for name in _ERRORS}
    blocks = [_INTRODUCTION + "\n| Topic | Names |\n| --- | --- |"]
    for title, members in groups.items():
        links = (f"[`{name.rpartition('.')[2]}`](#{name.replace('.', '').lower()})" for name in members)
        blocks[0] += f"\n| {title} | {', '.join(links)} |"
        blocks.append(f"## {title}")
        for name, member in members.items():
            blocks += _entry(name, member)
    return "\n\n".join(filter(None, blocks)) + "\n"


def _qualified(name: str, layer: Any) -> str:
    if name in cmeframework.__all__:
        return f"cme.{name}"
    return f"cme.plots.{name}" if layer is plots else f"{layer.__name__}.{name}"


def _entry(name: str, member: Any) -> Iterator[str]:
    yield f"### {name}"
    if not inspect.isclass(member) or _is_built_by_users(name, member):
        yield f"`{member.__name__}{_signature(member)}`"
    yield _markdown(inspect.getdoc(member) or "")
    for attribute, value in _documented_members(member):
        is_value = isinstance(value, property | cached_property)
        arguments = "" if is_value else _signature(getattr(member, attribute))
        yield f"#### `{member.__name__}.{attribute}{arguments}`"
        yield _markdown(inspect.cleandoc(value.__doc__))


def _is_built_by_users(name: str, cls: type) -> bool:
    if not name.startswith("cme.") or issubclass(cls, BaseException) or inspect.isabstract(cls):
        return False
    return not any(parameter.startswith("_") for parameter in inspect.signature(cls).parameters)


def _documented_members(cls: Any) -> Iterator[tuple[str, Any]]:
    kinds = property | cached_property | classmethod
    for name, value in vars(cls).items() if inspect.isclass(cls) else ():
        if (
            not name.startswith("_")
            and (inspect.isfunction(value) or isinstance(value, kinds))
            and value.__doc__
        ):
            yield name, value


def _signature(function: Any) -> str:
    """Without annotations, whose text differs between versions of Python."""
    parameters = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return str(inspect.Signature(parameters))


def _markdown(docstring: str) -> str:
    """NumPy's sections as paragraphs, lists and code."""
    summary, *sections = _SECTION.split(docstring)
    blocks = [summary.strip()]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            blocks.append(f"```pycon\n{body.strip()}\n```")
        elif title in _LISTS or re.match(r".*\n    ", body):
            blocks.append(f"**{title}**\n\n" + "\n".join(map(_item, re.split(r"\n+(?=\S)", body.strip()))))
        else:
            blocks.append(f"**{title}:** {body.strip()}")
    return "\n\n".join(blocks)


def _item(text: str) -> str:
    head, _, description = text.partition("\n")
    name, _, kind = head.partition(" : ")
    label = f"`{name}` ({kind})" if kind else f"`{name}`"
    return f"- {label}: {' '.join(description.split())}" if description else f"- {label}"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")

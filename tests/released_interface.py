"""The public interface as plain data. At a release, `python -m tests.released_interface FILE` records it."""

import inspect
import json
import re
import sys
from importlib import import_module
from pathlib import Path

import click

import cmeframework
from cmeframework.cli import main

PACKAGES = ("", ".model", ".spaces", ".solve", ".inference", ".io", ".plots", ".tt")


def arguments(function):
    """Rows of a name, a kind and a default. None stands for no default."""
    return [
        [x.name, x.kind.name, None if x.default is x.empty else re.sub(r" at 0x\w+", "", repr(x.default))]
        for x in inspect.signature(function).parameters.values()
    ]


def documented_attributes(cls):
    section = re.search(r"^Attributes\n-+\n(.*?)(?=^\w+\n-{3,}|\Z)", inspect.getdoc(cls) or "", re.M | re.S)
    heads = re.findall(r"^(\w+(?:, \w+)*)(?: :.*)?$", section[1], re.M) if section else []
    return [name for head in heads for name in head.split(", ")]


def options(command):
    return {
        flag: x.nargs
        for x in command.params
        if isinstance(x, click.Option)
        for flag in x.opts + x.secondary_opts
    }


def is_built_by_users(cls):
    """Results come from calls, so their constructors are not public."""
    if issubclass(cls, BaseException) or inspect.isabstract(cls):
        return False
    is_exported = cls.__name__ in cmeframework.__all__ or cls.__module__.startswith("cmeframework.tt")
    return is_exported and not any(name.startswith("_") for name in inspect.signature(cls).parameters)


def interface():
    calls, attributes = {}, {}
    for package in (import_module(f"cmeframework{x}") for x in PACKAGES):
        for name in package.__all__:
            path, thing = f"{package.__name__}:{name}", getattr(package, name)
            is_class = inspect.isclass(thing)
            is_called = is_built_by_users(thing) if is_class else callable(thing)
            calls[path] = arguments(thing) if is_called else None
            if is_class and thing not in attributes:
                attributes[thing] = path
                for member, value in vars(thing).items():
                    if not member.startswith("_") and hasattr(value, "__get__") and value.__doc__:
                        bound = getattr(thing, member)
                        calls[f"{path}.{member}"] = arguments(bound) if callable(bound) else None
    return {
        "calls": calls,
        "attributes": {
            path: names for cls, path in attributes.items() if (names := documented_attributes(cls))
        },
        "commands": {name: options(command) for name, command in main.commands.items()},
    }


if __name__ == "__main__":
    parts = (
        f'"{part}": {{\n' + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in rows.items()) + "\n}"
        for part, rows in interface().items()
    )
    Path(sys.argv[1]).write_text("{" + ",\n".join(parts) + "}\n")

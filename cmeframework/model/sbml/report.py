"""The obstacles and warnings that an import collects."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import libsbml

from cmeframework.errors import ModelError
from cmeframework.model.formula.limits import LimitError

_MAX_SHOWN = 100  # nobody mends more by hand


class AlreadyRefused(Exception):
    """A formula depends on another one, whose obstacle has been reported."""


class _ImportStopped(Exception):
    """The import cannot go on after the obstacles reported so far."""


def describe(element: libsbml.SBase, name: str = "") -> str:
    """An element as messages name it, such as "reaction 'R4' (line 12)"."""
    words = "".join(f" {c.lower()}" if c.isupper() else c for c in element.getElementName())
    name = name or element.getId()
    return (
        words + (f" {name!r}" if name else "") + (f" (line {element.getLine()})" if element.getLine() else "")
    )


class Report:
    """Collects obstacles, so that one refusal lists them all."""

    def __init__(self, title: str) -> None:
        self.title = title
        self.obstacles: dict[str, None] = {}
        self.notes: dict[str, None] = {}

    def refuse(self, obstacle: str) -> None:
        self.obstacles[obstacle] = None

    def warn(self, note: str) -> None:
        self.notes[note[0].upper() + note[1:]] = None

    @contextmanager
    def about(self, subject: str) -> Iterator[None]:
        """Turn a `ModelError` into an obstacle and carry on, unless it is a limit that ends the import."""
        try:
            yield
        except AlreadyRefused:
            pass
        except ModelError as error:
            self.refuse(f"{subject}: {error}" if subject else str(error))
            if isinstance(error, LimitError):
                raise _ImportStopped from None

    def stop_if_refused(self) -> None:
        if self.obstacles:
            raise _ImportStopped

    @contextmanager
    def whole_import(self) -> Iterator[None]:
        """At the end, or where the import stops, raise one `ModelError` if there are obstacles."""
        with suppress(_ImportStopped), self.about(""):
            yield
        obstacles = list(self.obstacles)
        if len(obstacles) == 1:
            raise ModelError(f"Cannot import {self.title}: {obstacles[0]}") from None
        if obstacles:
            if len(obstacles) > _MAX_SHOWN:
                obstacles[_MAX_SHOWN:] = [f"and {len(obstacles) - _MAX_SHOWN} more."]
            listing = "".join(f"\n- {obstacle}" for obstacle in obstacles)
            raise ModelError(
                f"Cannot import {self.title}, for {len(self.obstacles)} reasons:{listing}"
            ) from None

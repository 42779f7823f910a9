"""An integrator's settings in the form that results and checkpoints keep."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from cmeframework.engines.distribution import Distribution
from cmeframework.engines.protocol import Settings


def plain_settings(settings: Settings) -> dict[str, Any]:
    """The settings as values that JSON can hold, for the record."""
    space, initial = settings.space, settings.initial
    plain = {entry.name: getattr(settings, entry.name) for entry in fields(settings)}
    # Results and checkpoints from before there were such settings stay the same.
    for name in ("seed", "standard_error", "max_work"):
        if plain[name] == getattr(Settings, name):
            del plain[name]
    plain["space"] = {"sizes": dict(space.sizes), "boundary": space.boundary, "quantize": space.quantize}
    if isinstance(initial, Mapping):
        plain["initial"] = {name: _plain_start(start) for name, start in initial.items()}
    elif isinstance(initial, Distribution):
        plain["initial"] = repr(initial)
    return plain


def _plain_start(start: Any) -> int | str:
    if isinstance(start, int):
        return start
    arguments = [*map(str, getattr(start, "args", ()))]
    arguments += [f"{name}={value}" for name, value in getattr(start, "kwds", {}).items()]
    return f"{getattr(getattr(start, 'dist', start), 'name', 'distribution')}({', '.join(arguments)})"

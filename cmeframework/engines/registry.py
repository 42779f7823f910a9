"""The engines by name. A new one gets a line in `_ENGINES`, or is passed to `register_engine`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pkgutil import resolve_name

from cmeframework.engines.protocol import Engine, Settings
from cmeframework.errors import ModelError, suggestion

# Named here and imported on first use, since they load compiled kernels.
_BUILT_IN = {
    "sparse": "cmeframework.engines.sparse:SparseEngine",
    "tt": "cmeframework.engines.train:TrainEngine",
    "particles": "cmeframework.engines.particles:ParticleEngine",
}
_ENGINES: dict[str, str | type[Engine]] = dict(_BUILT_IN)


def register_engine(engine: type[Engine]) -> type[Engine]:
    """Make a subclass of `Engine` available as `TimeIntegrator(engine=its name)`. Serves as a decorator."""
    if not (isinstance(engine, type) and issubclass(engine, Engine) and hasattr(engine, "name")):
        raise ModelError(f"register_engine needs a subclass of Engine with a `name`, not {engine!r}.")
    if engine.name in ("auto", *_BUILT_IN):
        raise ModelError(f"The name {engine.name!r} is taken. Give the engine another.")
    _ENGINES[engine.name] = engine
    return engine


def engine_names() -> tuple[str, ...]:
    return tuple(_ENGINES)


def engine_class(name: str) -> type[Engine]:
    if name not in _ENGINES:
        raise ModelError(f"No engine {name!r} is registered. {suggestion(name, _ENGINES)}")
    entry = _ENGINES[name]
    return resolve_name(entry) if isinstance(entry, str) else entry


def carries_parameters(name: str) -> bool:
    """Whether this is the name of an engine that can carry parameters as modes."""
    return name in _ENGINES and engine_class(name).joint_filter is not None


def parameter_carrier(preferred: str) -> type[Engine]:
    """The preferred engine if it can carry parameters as modes, and else the first that can."""
    return engine_class(next(filter(carries_parameters, (preferred, *_ENGINES))))


@dataclass(frozen=True, eq=False)
class EngineChoice:
    """An engine's name with its settings, from which engines of any accuracy are built."""

    name: str
    settings: Settings
    trial_memory: float = math.inf  # a lower cap, past which the next choice is likely the better one
    _custom: type[Engine] | None = None  # travels to workers, which have not registered it

    def __post_init__(self) -> None:
        if self._custom is None and self.name not in _BUILT_IN:
            object.__setattr__(self, "_custom", engine_class(self.name))

    @property
    def engine(self) -> type[Engine]:
        return self._custom or engine_class(self.name)

    @property
    def capped(self) -> Settings:
        """The settings to give to the engine."""
        return replace(self.settings, max_memory=min(self.settings.max_memory, self.trial_memory))

    @property
    def finest_tol(self) -> float:
        return self.engine.finest_tol

    def with_parameters(self, values: Mapping[str, float]) -> EngineChoice:
        """The same choice at those of `values` that are parameters of the network."""
        return replace(self, settings=self.settings.at(values))

    def build(self, intervals: int = 1, tightening: float = 1.0) -> Engine:
        """An engine that errs by tol / `tightening` over so many intervals, or by as little as it can."""
        tol = self.settings.tol / tightening / max(intervals, 1) ** self.engine.error_growth
        return self.engine(replace(self.capped, tol=max(tol, self.finest_tol)))

"""The solver's settings in a problem file, and the start."""

from __future__ import annotations

from typing import Any

from cmeframework.io.problem.distributions import distribution
from cmeframework.io.problem.section import Kind, Section
from cmeframework.model import ReactionNetwork
from cmeframework.solve import Stationary, TimeIntegrator
from cmeframework.spaces import StateSpace

_SPACE_KEYS: dict[str, Kind] = {"sizes": dict, "boundary": str, "order": list, "quantize": bool}
_INTEGRATOR_KEYS: dict[str, Kind] = {
    "engine": str,
    "tol": float,
    "scheme": str,
    "basis_size": int,
    "step": float,
    "backend": str,
    "max_rank": int,
    "max_memory": float,
    "threads": int,
    "standard_error": float,
    "seed": int,
}
SOLVER_KEYS: dict[str, Kind] = _SPACE_KEYS | _INTEGRATOR_KEYS


def integrator(file: Section, model: ReactionNetwork) -> TimeIntegrator:
    """The solver's settings, and the start."""
    solver, start = file.table("solver"), initial(file)
    if isinstance(start, dict):  # its formulas are part of the network
        start = {name: count for name, count in start.items() if not isinstance(count, str)} or None
    solver.texts("order")
    space, settings = solver.given(_SPACE_KEYS), solver.given(_INTEGRATOR_KEYS)
    with solver.blamed():
        from_model_counts = TimeIntegrator(StateSpace(model, **space), **settings)
    with file.blamed():
        return from_model_counts.with_initial(start)


def initial(parent: Section) -> Any:
    """The start that the key `initial` gives: a mapping, "stationary", `Stationary` or None."""
    start = parent.get("initial", (str, dict))
    if isinstance(start, str) and start != "stationary":
        raise parent.error(f'`initial` is "stationary" or a table of counts, not {start!r}.')
    if not isinstance(start, dict):
        return start
    counts = parent.table("initial")
    if isinstance(before := start.get("stationary"), dict) and "distribution" not in before:
        counts.allow(["stationary"], dict.fromkeys(start, "to a start that is not stationary"))
        values = counts.table("stationary").all((float, str))
        with counts.blamed():
            return Stationary(values)
    return {
        name: distribution(counts.table(name), discrete=True) if isinstance(count, dict) else count
        for name, count in counts.all((float, str, dict)).items()
    }

"""A network in words."""

from __future__ import annotations

import html
from collections.abc import Container, Iterable, Mapping
from typing import TYPE_CHECKING

from sympy import Expr

from cmeframework.model.events import Event
from cmeframework.model.formula.printer import formula_text, number_text
from cmeframework.model.formula.separation import TIME_KEY, separate

if TYPE_CHECKING:
    from cmeframework.model.network import ReactionNetwork

_MAX_ALIGNED_WIDTH = 44  # one long entry must not push all others off the screen
_Rows = list[tuple[str, ...]]


def summary(network: ReactionNetwork) -> str:
    """Species, parameters, every propensity, and events."""
    return _text(network, _sections(network))


def full_description(network: ReactionNetwork) -> str:
    """The summary, and what follows from it."""
    declared = network.definition.kinds
    switches = [number_text(time) for time in network.switch_times]
    sums: _Rows = [(_conserved_sum(network, weights),) for weights in network.conserved_sums.tolist()]
    separations = zip(network.reactions, network.propensities, strict=True)
    derived: dict[str, _Rows] = {
        "Switch times": [(", ".join(switches[:12]) + ", ..." * (len(switches) > 12),)] if switches else [],
        "Conserved sums": sums or [("none",)],
        "Separation into factors": [
            (x.name or x.equation, _separation(law, declared)) for x, law in separations
        ],
        "Warnings": [(warning,) for warning in network.warnings] or [("none",)],
    }
    return _text(network, _sections(network) | derived)


def summary_html(network: ReactionNetwork) -> str:
    rows = []
    for title, entries in _sections(network).items():
        if entries:
            rows.append(f'<tr><th colspan="3" style="text-align:left">{title}</th></tr>')
        for entry in entries:
            cells = "".join(
                f'<td style="text-align:left"><code>{html.escape(cell)}</code></td>' for cell in entry
            )
            rows.append(f"<tr>{cells}</tr>")
    return f"<table><caption>{html.escape(_title(network))}</caption>{''.join(rows)}</table>"


def _title(network: ReactionNetwork) -> str:
    species, count = len(network.definition.starts), len(network.reactions)
    name = f" {network.name!r}" if network.name else ""
    return f"ReactionNetwork{name}: {species} species, {count} reaction{'s' * (count != 1)}"


def _sections(network: ReactionNetwork) -> dict[str, _Rows]:
    declared = network.definition.kinds
    named = any(reaction.name for reaction in network.reactions)
    starts = {name: f" = {formula_text(x, declared)}" for name, x in network.initial_formulas.items()}
    return {
        "Species at time 0": [
            (name, f"{n}{starts.get(name, '')}")
            for name, n in network.initial_counts.items()
            if name not in network.counters
        ],
        "Constant species": _values(network.constants),
        "Parameters": _values(network.parameters),
        "Reactions and propensities": [
            (*([reaction.name or ""] if named else []), reaction.equation, formula_text(law, declared))
            for reaction, law in zip(network.reactions, network.propensities, strict=True)
        ],
        "Bursts": [(x.name or x.equation, x.burst.text(declared)) for x in network.reactions if x.burst],
        "Variation among cells": [(name, f"σ = {spread}") for name, spread in network.variation.items()],
        "Counters": [(name, ", ".join(counted)) for name, counted in network.counters.items()],
        "Observables": [(name, formula_text(x, declared)) for name, x in network.observables.items()],
        "Events": [(_event(event, declared),) for event in network.events],
    }


def _values(values: Mapping[str, float]) -> _Rows:
    return [(name, f"{value:.12g}") for name, value in values.items()]


def _event(event: Event, declared: Container[str]) -> str:
    name = f"{event.name}: " if event.name else ""
    delay = f", after {formula_text(event.delay, declared)}" if event.delay != 0 else ""
    assignments = ", ".join(
        f"{target} = {formula_text(x, declared)}" for target, x in event.assignments.items()
    )
    return f"{name}when {formula_text(event.trigger, declared)}{delay}, set {assignments}"


def _conserved_sum(network: ReactionNetwork, weights: list[int]) -> str:
    entries = [(weight, name) for weight, name in zip(weights, network.species, strict=True) if weight]
    terms = " ".join(
        f"{'-' if w < 0 else '+'} {f'{abs(w)} ' if abs(w) != 1 else ''}{name}" for w, name in entries
    )
    return f"{terms.removeprefix('+ ')} = {sum(w * network.initial_counts[name] for w, name in entries)}"


def _separation(propensity: Expr, declared: Container[str]) -> str:
    terms = separate(propensity)
    products = []
    for term in terms:
        factors = [f"[{formula_text(factor, declared)}]" for factor in term.factors.values()]
        products.append(
            " ".join([f"{term.coefficient:.12g}"] * (term.coefficient != 1 or not factors) + factors)
        )
    coupled = dict.fromkeys(key for term in terms for key in term.factors if len(key) > 1)
    remark = "; ".join(", ".join(key).replace(TIME_KEY, "time") for key in coupled)
    return (" + ".join(products) or "0") + (f"   does not separate in {remark}" if remark else "")


def _text(network: ReactionNetwork, sections: Mapping[str, _Rows]) -> str:
    blocks = ("\n".join([title, *_aligned(rows)]) for title, rows in sections.items() if rows)
    return "\n\n".join([_title(network), *blocks])


def _aligned(rows: _Rows) -> Iterable[str]:
    widths = [min(max(map(len, column)), _MAX_ALIGNED_WIDTH) for column in zip(*rows, strict=True)]
    return (f"  {'   '.join(map(str.ljust, row, widths))}".rstrip() for row in rows)

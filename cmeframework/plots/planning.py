"""Figures of what data can tell: sensitivities, profile likelihoods and designs."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from cmeframework.arguments import checked_choice
from cmeframework.errors import ModelError, suggestion
from cmeframework.plots import panels
from cmeframework.plots.panels import DATA, INNER_BAND, MODEL, OUTER_BAND, PRIOR, literal

if TYPE_CHECKING:
    from cmeframework.inference import Design, Profile
    from cmeframework.solve import Sensitivities


def sensitivities(result: Sensitivities, *species: str, of: str = "mean", ax: Any = None) -> Any:
    """Draw θ ∂/∂θ for each parameter θ, so that parameters in different units can be compared.

    `of` is "mean" or "std", drawn over time, or "probability", drawn over the counts at each time.
    """
    checked_choice("of", of, ("mean", "std", "probability"))
    known = list(result.mean().columns)
    for name in species:
        if name not in known:
            raise ModelError(f"There is no species {name!r}. {suggestion(name, known)}")
    if of == "probability":
        pairs = panels.shown([(name, time) for name in species or known for time in np.unique(result.times)])
        curves = {f"P({name}) at time {time:g}": result.marginal(name, time) for name, time in pairs}
    else:
        table = getattr(result, of)()
        curves = {f"{of} of {name}": table[name].unstack() for name in panels.shown(species or known)}
    axes = panels.panels(len(curves), ax)
    for axis, (title, curve) in zip(axes, curves.items(), strict=True):
        axis.axhline(0, color=PRIOR, linewidth=0.8)
        for name, value in result.values.items():
            axis.plot(
                curve.index, value * curve[name], "o-" if len(curve) < 20 else "-", ms=3, label=literal(name)
            )
        axis.set(xlabel=literal(curve.index.name), ylabel="change per log parameter")
        axis.set_title(literal(title), size="medium")
    panels.shared_legend(axes, own_figure=ax is None)
    return panels.returned(axes)


def profile(result: Profile, probability: float = 0.95, ax: Any = None) -> Any:
    """Draw a profile likelihood below its peak, with the values that an interval holds shaded."""
    (axis,), curve, peak = panels.panels(1, ax), result.curve(), result.log_likelihood.max()
    is_closed, level = all(result.closes(probability)), result.threshold(probability) - peak
    label = f"{100 * probability:g}% interval" + ("" if is_closed else ", which does not close")
    inside = curve - peak >= level
    axis.fill_between(curve.index, level, curve - peak, where=inside, color=OUTER_BAND, label=label)
    axis.axhline(level, color=DATA, linewidth=1, linestyle="--")
    axis.plot(curve.index, curve - peak, color=MODEL)
    axis.plot(result.log_likelihood.index, result.log_likelihood - peak, "o", color=MODEL, ms=3)
    if curve.index[-1] > 20 * curve.index[0] > 0:
        axis.set_xscale("log")
    axis.set(xlabel=literal(result.name), ylabel="log-likelihood below the peak")
    axis.legend(frameon=False)
    return axis


def design(result: Design, ax: Any = None) -> Any:
    """Draw how many cells to measure where, and the standard errors that they are predicted to give."""
    left, right = axes = panels.panels(2, ax)
    cells = result.cells
    table = cells.unstack(0, sort=False) if cells.index.nlevels > 1 else cells.to_frame()
    _grouped_bars(left, table, [MODEL, DATA, INNER_BAND, PRIOR, *(f"C{k}" for k in range(table.shape[1]))])
    left.set(xlabel=table.index.name, ylabel=cells.name)
    errors = result.summary()
    _grouped_bars(right, errors.replace(np.inf, np.nan), [PRIOR, INNER_BAND, MODEL][-errors.shape[1] :])
    for place in np.flatnonzero(np.isinf(result.standard_errors)).tolist():
        right.text(place, 0, " undetermined", rotation=90, ha="center", va="bottom", color=DATA)
    right.set(ylabel="standard error of the logarithm")
    return panels.returned(axes)


def _grouped_bars(axis: Any, table: Any, colours: list[str]) -> None:
    places, width = np.arange(len(table)), 0.8 / table.shape[1]
    for k, (name, column) in enumerate(table.items()):
        axis.bar(places - 0.4 + (k + 0.5) * width, column, width, color=colours[k], label=literal(name))
    ticks = panels.shown(places.tolist())
    labels = [f"{x:g}" if isinstance(x, float) else literal(x) for x in table.index[ticks]]
    axis.set_xticks(ticks, labels, rotation=90 if sum(map(len, labels)) > 32 else 0)
    if table.shape[1] > 1:
        axis.legend(frameon=False)

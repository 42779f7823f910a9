"""Many fits in one figure."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from cmeframework.errors import ModelError, suggestion
from cmeframework.plots import panels
from cmeframework.plots.panels import DATA, INNER_BAND, MODEL, PRIOR, literal

if TYPE_CHECKING:
    from cmeframework.inference import Fits

_POOR_FIT = 1e-3  # a p-value that marks one data set in a thousand by chance


def fits(result: Fits, *names: str, ax: Any = None) -> Any:
    """A panel for each parameter, with the medians and 90% intervals in order, and one of p-values.

    Data sets that the model does not explain are red. Without snapshots the last panel stays empty.
    """
    if not len(result):
        raise ModelError("Every fit has failed, so there is nothing to draw. `failed` has the reasons.")
    table = result.summary(0.9)
    known = list(table.index.unique("parameter"))
    for name in names:
        if name not in known:
            raise ModelError(f"The fits have no parameter {name!r}. {suggestion(name, known)}")
    shown = panels.shown(names or known)
    axes = panels.panels(len(shown) + 1, ax)
    for axis, name in zip(axes, shown, strict=False):
        rows = table[table.index.get_level_values("parameter") == name].sort_values("median")
        ranks, colours = np.arange(1, len(rows) + 1), np.where(rows["p_value"] < _POOR_FIT, DATA, MODEL)
        axis.vlines(ranks, rows["5%"], rows["95%"], INNER_BAND, zorder=0)
        axis.scatter(ranks, rows["median"], 8, colours)
        axis.set(xlabel="rank", ylabel=literal(name), yscale="log" if (rows["5%"] > 0).all() else "linear")
    p_values = table["p_value"].iloc[:: len(known)].dropna()
    axes[-1].hist(p_values, bins=10, range=(0, 1), color=MODEL)
    axes[-1].axhline(len(p_values) / 10, color=PRIOR, linestyle="--")
    axes[-1].set(xlabel="p-value of the fit", ylabel="data sets")
    return panels.returned(axes)

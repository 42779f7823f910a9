"""The corner plot of a posterior."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any, Literal

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, NullFormatter

from cmeframework.errors import ModelError
from cmeframework.plots import panels
from cmeframework.plots.panels import DATA, INNER_BAND, MODEL, OUTER_BAND, PRIOR, literal

if TYPE_CHECKING:
    from cmeframework.inference import Posterior

_TAIL = 1e-3  # too low to show beside the peak
_WIDEST_LINEAR_RATIO = 300  # beyond it, the lower end falls within a pixel of zero
_TRUTH: dict[str, Any] = {"color": DATA, "linewidth": 1.2}


@dataclass(frozen=True)
class _Scale:
    """A parameter's axis: logarithmic where its posterior spans orders of magnitude."""

    name: str
    low: float
    high: float
    logarithmic: bool

    @classmethod
    def of(cls, posterior: Posterior, name: str, truth: float | None) -> _Scale:
        posterior.space.index(name)
        low, median, high = posterior.quantile([_TAIL, 0.5, 1 - _TAIL])[name]
        logarithmic = low > 0 and high > _WIDEST_LINEAR_RATIO * low and high > 10 * median
        if truth is not None:
            low, high = min(low, truth), max(high, truth)
        if logarithmic:
            return cls(name, low, high, True)
        margin, prior = 0.06 * (high - low), posterior.space[name]
        return cls(name, max(low - margin, prior.lower), min(high + margin, prior.upper), False)

    def grid(self, size: int) -> np.ndarray:
        """The middles of equal cells, which keep clear of a bound where a density may be infinite."""
        return (np.geomspace if self.logarithmic else np.linspace)(self.low, self.high, 2 * size + 1)[1::2]

    def stretch(self, grid: np.ndarray) -> np.ndarray:
        """What turns a density of the parameter into one along this axis."""
        return grid if self.logarithmic else np.ones_like(grid)

    def apply(self, ax: Axes, direction: Literal["x", "y"], labelled: bool) -> None:
        axis = getattr(ax, f"{direction}axis")
        if self.logarithmic:
            ax.set(**{f"{direction}scale": "log"})
            axis.set_minor_formatter(NullFormatter())
        else:
            axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10], min_n_ticks=3))
        ax.set(**{f"{direction}lim": (self.low, self.high)})
        if labelled:
            axis.set_label_text(literal(self.name))
        else:
            ax.tick_params(direction, labelbottom=False, labelleft=False)


def corner(
    posterior: Posterior, *names: str, truth: Mapping[str, float] | None = None, ax: Any = None
) -> Any:
    """Draw each parameter's posterior with its prior, and each pair's 50% and 95% regions.

    Parameters
    ----------
    posterior : Posterior
    *names : str
        The parameters to show. By default all.
    truth : mapping, optional
        Values to mark, such as those that simulated data came from.
    ax : square array of Axes, optional

    Returns
    -------
    A square array of Axes, or one Axes for one parameter
    """
    names, truth = names or posterior.names, {} if truth is None else dict(truth)
    scales = [_Scale.of(posterior, name, truth.get(name)) for name in names]
    axes = _square(len(names), ax)
    for k, scale in enumerate(scales):
        _marginal(axes[k, k], posterior, scale, truth)
        scale.apply(axes[k, k], "x", labelled=k == len(names) - 1)
    for column, row in combinations(range(len(names)), 2):
        _pair(axes[row, column], posterior, scales[column], scales[row], truth)
        scales[column].apply(axes[row, column], "x", labelled=row == len(names) - 1)
        scales[row].apply(axes[row, column], "y", labelled=column == 0)
        axes[column, row].set_axis_off()
    _legend(axes, marked=not truth.keys().isdisjoint(names))
    return axes if len(names) > 1 else axes[0, 0]


def _square(size: int, ax: Any) -> np.ndarray:
    if ax is not None:
        if np.size(ax) != size**2:
            raise ModelError(f"A corner plot of {size} parameters needs {size} by {size} axes.")
        return np.reshape(ax, (size, size))
    side = 1.9 * size + 1.6
    shape = (side, side) if size > 1 else (5.5, 3.5)
    axes = plt.subplots(size, size, figsize=shape, squeeze=False, layout="constrained")[1]
    for axis in axes.flat:
        panels.plain(axis)
    return axes


def _marginal(ax: Axes, posterior: Posterior, scale: _Scale, truth: Mapping[str, float]) -> None:
    name, grid = scale.name, scale.grid(200)
    density = posterior.marginal(name, grid=grid).to_numpy() * scale.stretch(grid)
    prior = np.exp(posterior.space[name].log_density(grid)) * scale.stretch(grid)
    ax.plot(grid, density, color=MODEL)
    ax.plot(grid, prior, "--", color=PRIOR)
    if name in truth:
        ax.axvline(truth[name], **_TRUTH)
    top = np.clip(prior.max(), density.max(), 1.6 * density.max())  # a steep prior must not flatten it
    ax.set(ylim=(-0.01 * top, 1.08 * top), yticks=[])
    ax.spines["left"].set_visible(False)
    ax.set_title(
        f"{literal(name)} = {_rounded(posterior.mean()[name], posterior.std()[name])}", size="medium"
    )


def _pair(ax: Axes, posterior: Posterior, x: _Scale, y: _Scale, truth: Mapping[str, float]) -> None:
    across, up = x.grid(64), y.grid(64)
    density = posterior.marginal(y.name, x.name, grid={x.name: across, y.name: up}).to_numpy()
    density = density * np.outer(y.stretch(up), x.stretch(across))
    # The smallest regions that hold a share of the probability are bounded by these heights.
    heights = np.quantile(density, [0.05, 0.5], weights=density.clip(min=0), method="inverted_cdf")
    levels = np.unique([*heights, 2 * density.max()])
    ax.contourf(across, up, density, levels, colors=[OUTER_BAND, INNER_BAND])
    ax.contour(across, up, density, levels[:-1], colors=MODEL, linewidths=0.7)
    if x.name in truth and y.name in truth:
        ax.plot(truth[x.name], truth[y.name], "+", color=DATA, markersize=9, markeredgewidth=1.5)


def _legend(axes: np.ndarray, marked: bool) -> None:
    handles: list[Any] = [
        Line2D([], [], color=MODEL, label="posterior"),
        Line2D([], [], color=PRIOR, linestyle="--", label="prior"),
    ]
    if len(axes) > 1:
        handles += [Patch(color=INNER_BAND, label="50% region"), Patch(color=OUTER_BAND, label="95% region")]
    if marked:
        handles.append(Line2D([], [], label="true value", **_TRUTH))
    axes[0, -1].legend(handles=handles, loc="center" if len(axes) > 1 else "best", frameon=False)


def _rounded(mean: float, std: float) -> str:
    """Both to the second digit of the standard deviation."""
    digits = 1 - int(np.floor(np.log10(std))) if 0 < std < np.inf else 99
    return (
        f"{mean:.{max(digits, 0)}f} ± {std:.{max(digits, 0)}f}"
        if -4 < digits < 7
        else f"{mean:.3g} ± {std:.2g}"
    )

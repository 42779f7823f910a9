"""The posterior of a network's parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any
from warnings import warn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cmeframework.arguments import checked_count, checked_rng
from cmeframework.errors import CMEError, CMEWarning, DataError, ModelError
from cmeframework.inference.methods.interface import PosteriorError
from cmeframework.inference.posterior.chain_density import ChainDensity
from cmeframework.inference.posterior.cubature_density import CubatureDensity
from cmeframework.inference.posterior.density import Density, Stored
from cmeframework.inference.posterior.flags import identifiability, leaning_bounds
from cmeframework.inference.posterior.flow_density import FlowDensity
from cmeframework.inference.posterior.mapped_density import MappedDensity
from cmeframework.inference.posterior.sliced_density import SlicedDensity
from cmeframework.inference.posterior.spline_density import SplineDensity
from cmeframework.inference.posterior.summary import derived_summary, summary_levels, summary_table
from cmeframework.spaces.parameter_space import ParameterSpace
from cmeframework.storage import PathLike, array_from_text, array_to_text, read_archive, write_archive
from cmeframework.views import html_view

if TYPE_CHECKING:
    from cmeframework.model import ReactionNetwork

# Version 2 adds the forms "cubature" and "sliced", and version 3 the form "flow" and correlated priors.
_KIND, _VERSION = "posterior", 3
_FORMS: dict[str, type[Density]] = {
    form.form: form
    for form in (SplineDensity, MappedDensity, ChainDensity, CubatureDensity, SlicedDensity, FlowDensity)
}
_PLAIN_FIELDS = ("log_evidence", "method", "engine", "seed", "stats", "settings")


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """p(parameters | data), as `PosteriorEstimator.fit` returns it.

    Attributes
    ----------
    log_evidence
        log p(data), with all normalising constants.
    error
        The estimated numerical error of the means, the standard deviations and the log evidence.
    method, engine
        What ran.
    stats
        The work done, such as the number of likelihoods, ranks, or R-hat and effective sample sizes.
    warnings
        The doubts that were raised during the fit.
    network, settings, seed
        What was fitted, and how.
    """

    _density: Density
    log_evidence: float
    error: PosteriorError
    method: str
    engine: str
    stats: Mapping[str, Any]
    warnings: tuple[str, ...]
    network: ReactionNetwork
    settings: Mapping[str, Any]
    seed: int

    @property
    def space(self) -> ParameterSpace:
        """The parameters and their priors."""
        return self._density.space

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names."""
        return self.space.names

    def mean(self) -> pd.Series:
        """The mean of each parameter."""
        return self._series(self._density.moments[0], "mean")

    def std(self) -> pd.Series:
        """The standard deviation of each parameter."""
        return self._series(np.sqrt(self._density.moments[1].diagonal()), "std")

    def mode(self) -> pd.Series:
        """The point at which the joint density is highest."""
        return self._series(self._mode, "mode")

    def cov(self) -> pd.DataFrame:
        """The covariance matrix."""
        return pd.DataFrame(self._density.moments[1], index=self._index, columns=self._index, copy=True)

    def corr(self) -> pd.DataFrame:
        """The correlation matrix."""
        return self.cov() / np.outer(self.std(), self.std())

    def quantile(self, levels: ArrayLike = 0.5) -> Any:
        """Quantiles of each parameter: a Series for one level, or a DataFrame with a row for each level."""
        asked = np.atleast_1d(_checked_levels(levels))
        columns = {name: self._density.quantiles(k, asked) for k, name in enumerate(self.names)}
        table = pd.DataFrame(columns, index=asked, columns=self._index)
        return table if np.ndim(levels) else table.iloc[0]

    def interval(self, probability: float = 0.95) -> pd.DataFrame:
        """Equal-tailed credible intervals: a row for each parameter, and the columns `lower` and `upper`."""
        tail = (1 - _checked_levels(probability)) / 2
        return self.quantile([tail, 1 - tail]).set_axis(["lower", "upper"]).T

    def marginal(self, *names: str, grid: Any = None) -> Any:
        """The density of one parameter, or the joint density of two.

        Parameters
        ----------
        grid
            The values at which to give it: a number of points across the bulk of the posterior, an
            array for one parameter, or a mapping from names to either.

        Returns
        -------
        A Series indexed by the parameter's values, or a DataFrame whose index holds the values of the
        first parameter and whose columns hold those of the second.
        """
        if len(names) not in (1, 2) or len(set(names)) < len(names):
            raise ModelError(f"A marginal takes one name or two different ones, not {names}.")
        columns = [self.space.index(name) for name in names]
        grids = [self._grid(name, grid.get(name) if isinstance(grid, Mapping) else grid) for name in names]
        priors = [self.space[name] for name in names]
        inner = [values.clip(*prior.interior) for values, prior in zip(grids, priors, strict=True)]
        table = self._density.marginal(columns, inner)
        for axis, (values, prior) in enumerate(zip(grids, priors, strict=True)):
            table.swapaxes(0, axis)[(values < prior.lower) | (values > prior.upper)] = 0
        axes = [pd.Index(values, name=name) for values, name in zip(grids, names, strict=True)]
        return pd.Series(table, axes[0], name="density") if len(names) == 1 else pd.DataFrame(table, *axes)

    def log_density(self, values: Mapping[str, ArrayLike] | ArrayLike) -> Any:
        """The logarithm of the joint density, at values by name or at rows in the order of `names`."""
        points = self.space.points(values)
        rows = points.reshape(-1, len(self.names))
        lower, upper = np.transpose(list(self.space.bounds.values()))
        allowed = ((rows >= lower) & (rows <= upper)).all(axis=1)
        logs = np.where(allowed, self._density.log_values(self.space.inside(rows)), -np.inf)
        return logs.reshape(points.shape[:-1])[()]

    def density(self, values: Mapping[str, ArrayLike] | ArrayLike) -> Any:
        """The joint density, at values by name or at rows in the order of `names`."""
        return np.exp(self.log_density(values))

    def sample(self, size: int = 1000, seed: int | np.random.Generator | None = None) -> pd.DataFrame:
        """Random draws: a row for each, and a column for each parameter."""
        size = checked_count("size", size)
        return pd.DataFrame(self._density.sample(size, checked_rng(seed)), columns=list(self.names))

    def representatives(self, size: int = 48) -> pd.DataFrame:
        """Points chosen so that averaging a smooth function over them beats as many random draws."""
        points = self._density.weighted_sample.representatives(checked_count("size", size))
        return pd.DataFrame(points, columns=list(self.names))

    @property
    def flags(self) -> dict[str, str]:
        """Remarks on the parameters that lean on a bound, stay at their prior, or are known only jointly."""
        remarks = identifiability(self._density)
        for name, bound in leaning_bounds(self._density).items():
            remarks[name] = "; ".join(filter(None, [remarks.get(name), f"leans on the bound {bound:g}"]))
        return remarks

    def summary(self, probability: float = 0.95) -> pd.DataFrame:
        """A row for each parameter: mean, std, mode, median, the credible interval, and its `flags`.

        It warns if a mode lies outside its interval.
        """
        quantiles = self.quantile(summary_levels(_checked_levels(probability))).to_numpy()
        return summary_table(
            self._index, self.mean(), self.std(), self._mode, quantiles, probability, self.flags
        )

    def derived(self, probability: float = 0.95, /, **formulas: str) -> pd.DataFrame:
        """Like `summary`, with a row for each formula, as in `derived(R0="beta / gamma")`.

        A formula may use any parameter. Those that were not inferred keep the network's values.
        The column `mode` holds its value at the posterior's mode.
        """
        known = {name: value for name, value in self.network.parameters.items() if name not in self.names}
        return derived_summary(self._density, self._mode, known, formulas, _checked_levels(probability))

    def log_bayes_factor(self, other: Posterior) -> float:
        """log p(data | this model) - log p(data | the other model). Positive values favour this one."""
        if self.settings["data"] != other.settings["data"]:
            raise DataError(
                "The two posteriors were fitted to different measurements, so their evidences cannot be "
                "compared. Fit both models to the same rows and columns."
            )
        return self.log_evidence - other.log_evidence

    def bayes_factor(self, other: Posterior) -> float:
        """p(data | this model) / p(data | the other model)."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_bayes_factor(other)))

    def to_arviz(self, draws: int = 1000, seed: int | np.random.Generator | None = None) -> Any:
        """Samples for ArviZ: the Markov chains, if any, or else four chains of `draws` independent draws.

        ArviZ keeps the names `chain` and `draw` for its axes, so such a parameter gets an underscore.
        """
        try:
            import arviz
        except ImportError as error:
            raise CMEError("to_arviz needs ArviZ: pip install 'cmeframework[arviz]'.") from error
        if isinstance(self._density, ChainDensity):
            chains = self._density.draws
        else:
            chains = self.sample(4 * draws, seed).to_numpy().reshape(4, draws, -1)
        variables = {}
        for k, name in enumerate(self.names):
            label = name
            while label in ("chain", "draw") or (label != name and label in self.names):
                label += "_"
            if label != name:
                message = f"ArviZ keeps the name {name!r} for an axis, so that parameter is {label!r} there."
                warn(message, CMEWarning, stacklevel=2)
            variables[label] = chains[..., k].copy()
        groups: Any = {"posterior": variables}
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)

    def plot(self, *names: str, **options: Any) -> Any:
        """A corner plot of the marginals, with the priors."""
        from cmeframework import plots

        return plots.corner(self, *names, **options)

    def save(self, path: PathLike) -> None:
        """Write an archive of the kind "posterior", version 3.

        Its metadata are `log_evidence`, `error`, `method`, `engine`, `seed`, `stats`, `settings`,
        `warnings`, `network`, `priors`, `form` and `density`. By `form`, its arrays are the cores
        `core_<axis>` ("spline") or `component_<k>_core_<axis>` ("warped"), whose bases and variables
        `density` describes, `draws` and `summit` ("chains"), or `points`, `log_likelihoods`, `log_weights`
        and the proposal's `shares`, `centres` and `scales` ("cubature"). The form "flow" is "chains" with
        the arrays `flow_<k>_<part>`. A prior's entry `joint` describes the correlated prior that begins with
        it.
        """
        write_archive(path, _KIND, _VERSION, *self._stored())

    def to_dict(self) -> dict[str, Any]:
        """What `save` writes, as plain data, from which `from_dict` rebuilds the posterior."""
        metadata, arrays = self._stored()
        return {**metadata, "arrays": {name: array_to_text(array) for name, array in arrays.items()}}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Posterior:
        """The inverse of `to_dict`."""
        return cls._whole(stored, {name: array_from_text(text) for name, text in stored["arrays"].items()})

    def _stored(self) -> Stored:
        stored, arrays = self._density.to_archive()
        metadata = {
            **{name: getattr(self, name) for name in _PLAIN_FIELDS},
            "error": asdict(self.error),
            "warnings": self.warnings,
            "network": self.network.to_dict(),
            "priors": self.space.to_dict(),
            "form": self._density.form,
            "density": stored,
        }
        return metadata, arrays

    @classmethod
    def load(cls, path: PathLike) -> Posterior:
        """Read what `save` wrote."""
        archive = read_archive(path, _KIND, _VERSION)
        try:
            return cls._whole(archive.metadata, archive.arrays)
        except (KeyError, TypeError, ValueError, ModelError) as error:
            raise DataError(f"{path} is not a complete posterior ({error!r}). Fit it again.") from error

    @classmethod
    def _whole(cls, stored: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Posterior:
        from cmeframework.model import ReactionNetwork

        space = ParameterSpace.from_dict(stored["priors"], cls.from_dict)
        return cls._restored(stored, arrays, space, ReactionNetwork.from_dict(stored["network"]))

    @classmethod
    def _restored(
        cls,
        stored: Mapping[str, Any],
        arrays: Mapping[str, np.ndarray],
        space: ParameterSpace,
        network: ReactionNetwork,
    ) -> Posterior:
        return cls(
            _FORMS[stored["form"]].from_archive(space, stored["density"], arrays),
            error=PosteriorError(**stored["error"]),
            warnings=tuple(stored["warnings"]),
            network=network,
            **{name: stored[name] for name in _PLAIN_FIELDS},
        )

    def __repr__(self) -> str:
        spreads = zip(self.names, self.mean(), self.std(), strict=True)
        estimates = ", ".join(f"{name} = {mean:.4g} ± {std:.3g}" for name, mean, std in spreads)
        return f"<Posterior {estimates}; {self._provenance}>"

    def _repr_html_(self) -> str:
        return html_view(f"Posterior: {self._provenance}", self.summary())

    @property
    def _provenance(self) -> str:
        doubts = f", {len(self.warnings)} warning(s)" if self.warnings else ""
        return f"log evidence {self.log_evidence:.2f}, by {self.method} on the {self.engine} engine{doubts}"

    @cached_property
    def _mode(self) -> np.ndarray:
        return self._density.mode()

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self.names, name="parameter")

    def _series(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, self._index, name=name, copy=True)

    def _grid(self, name: str, grid: Any) -> np.ndarray:
        if np.ndim(grid) == 1:
            return np.asarray(grid, dtype=float)
        if not (grid is None or (isinstance(grid, Integral) and int(grid) > 1)):
            raise ModelError(f"The grid of {name!r} must be a number of points or an array, not {grid!r}.")
        ends = self._density.quantiles(self.space.index(name), np.array([2e-4, 1 - 2e-4]))
        return np.linspace(ends[0], ends[1], int(grid or 128))


def _checked_levels(levels: Any) -> Any:
    values = np.asarray(levels)
    if values.dtype.kind not in "fiu" or values.ndim > 1 or not ((values >= 0) & (values <= 1)).all():
        raise ModelError(f"Probabilities must lie between 0 and 1, as in 0.95, not {levels!r}.")
    return values.astype(float)[()]

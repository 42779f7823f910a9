"""The parameters to infer, with their priors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmeframework.errors import ModelError, suggestion
from cmeframework.spaces.joint_prior import JointPrior, Unpacker, is_posterior
from cmeframework.spaces.prior import Prior


class ParameterSpace:
    """The priors of the parameters to infer.

    Parameters
    ----------
    priors
        A continuous scipy distribution for each parameter's name. A tuple of names takes a correlated prior:
        a `MultivariateLogNormal`, scipy's `multivariate_normal`, or the `Posterior` of an earlier fit.
        A posterior may also stand alone, in place of the mapping.
    bounds
        (lower, upper) for some of the names, with `None` for an open end. Bounds cut a prior, which is
        then renormalised.

    Examples
    --------
    >>> from scipy import stats
    >>> space = ParameterSpace({"k": stats.expon()}, bounds={"k": (0, 2)})
    >>> space["k"]
    expon() on [0, 2]
    >>> round(float(space.log_prior({"k": 1.0})), 4)
    -0.8546
    """

    def __init__(
        self, priors: Any, bounds: Mapping[str, tuple[float | None, float | None]] | None = None
    ) -> None:
        priors = {priors.names: priors} if is_posterior(priors) else priors
        names = _names(priors)
        if not isinstance(bounds := {} if bounds is None else bounds, Mapping):
            raise ModelError("The bounds must map parameters' names to (lower, upper), as in {'k': (0, 5)}.")
        for name in bounds:
            if name not in names:
                raise ModelError(f"{name!r} has bounds but no prior. {suggestion(name, names)}")
        self._priors: dict[str, Prior] = {}
        self._joints: list[JointPrior] = []
        for key, law in priors.items():
            if isinstance(key, str) and not is_posterior(law):
                self._priors[key] = Prior(key, law, bounds.get(key))
            else:
                self._joints.append(JointPrior((key,) if isinstance(key, str) else key, law, bounds))
                self._priors |= {prior.name: prior for prior in self._joints[-1].marginals}

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters. Every array of parameter values has its columns in this order."""
        return tuple(self._priors)

    @property
    def priors(self) -> tuple[Prior, ...]:
        """The cut priors, in the order of `names`. Of a correlated prior, about its marginals."""
        return tuple(self._priors.values())

    @property
    def joints(self) -> list[tuple[JointPrior, list[int]]]:
        """The correlated priors, each with its columns."""
        return [(joint, [self.index(name) for name in joint.names]) for joint in self._joints]

    @property
    def bounds(self) -> Mapping[str, tuple[float, float]]:
        """The range of each parameter: its bounds, narrowed to the support of its prior."""
        return MappingProxyType({prior.name: (prior.lower, prior.upper) for prior in self.priors})

    def __len__(self) -> int:
        return len(self._priors)

    def __getitem__(self, name: str) -> Prior:
        return self.priors[self.index(name)]

    def __repr__(self) -> str:
        parts = [*(f"{prior.name} ~ {prior!r}" for _, prior in self._independent), *map(repr, self._joints)]
        return f"ParameterSpace({', '.join(parts)})"

    def index(self, name: str) -> int:
        """The column of a parameter."""
        if name not in self._priors:
            raise ModelError(f"{name!r} has no prior, so it is not inferred. {suggestion(name, self.names)}")
        return self.names.index(name)

    def points(self, values: Mapping[str, ArrayLike] | ArrayLike) -> np.ndarray:
        """Values by name (a mapping, Series or DataFrame) or by position, as an array (..., parameters)."""
        if hasattr(values, "keys"):
            for name in values.keys():  # noqa: SIM118 - a Series iterates over its values
                self.index(name)
        return points_of(self.names, values)

    def inside(self, points: np.ndarray) -> np.ndarray:
        """The nearest points strictly within the bounds."""
        return np.clip(points, *np.transpose([prior.interior for prior in self.priors]))

    def log_prior(self, values: Mapping[str, ArrayLike] | ArrayLike) -> np.ndarray:
        """The logarithm of the prior density at one point or at many; -inf outside the bounds."""
        points = self.points(values)
        logs = [prior.log_density(points[..., k]) for k, prior in self._independent]
        for joint, columns in self.joints:
            logs.append(
                joint.log_density(points.reshape(-1, len(self))[:, columns]).reshape(points.shape[:-1])
            )
        return np.sum(logs, axis=0)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """The points whose parameters have these levels of prior probability below them."""
        return np.stack([prior.quantile(levels[..., k]) for k, prior in enumerate(self.priors)], axis=-1)

    def sample(self, size: int, seed: int | np.random.Generator | None = None) -> np.ndarray:
        """Independent draws from the prior: an array (size, parameters)."""
        rng = np.random.default_rng(seed)
        points = self.quantiles(rng.random((size, len(self))))
        for joint, columns in self.joints:
            points[:, columns] = joint.sample(size, rng)
        return points

    def to_dict(self) -> dict[str, Any]:
        """Plain data, from which `from_dict` rebuilds the space."""
        stored = {prior.name: prior.to_dict() for prior in self.priors}
        for joint in self._joints:
            stored[joint.names[0]]["joint"] = joint.to_dict()
        return stored

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any], unpack: Unpacker | None = None) -> ParameterSpace:
        """The inverse of `to_dict`. Where a prior is a posterior, `unpack` must be `Posterior.from_dict`."""
        space = cls.__new__(cls)
        space._priors = {name: Prior.from_dict(name, prior) for name, prior in stored.items()}
        space._joints = [JointPrior.from_dict(x["joint"], unpack) for x in stored.values() if "joint" in x]
        return space

    @property
    def _independent(self) -> list[tuple[int, Prior]]:
        joined = {name for joint in self._joints for name in joint.names}
        return [(k, prior) for k, prior in enumerate(self.priors) if prior.name not in joined]


def _names(priors: Any) -> list[str]:
    keys = priors if isinstance(priors, Mapping) else ()
    names = [name for key in keys for name in (key if isinstance(key, tuple) and key else (key,))]
    if not (names and all(isinstance(name, str) for name in names)):
        raise ModelError(
            "The priors must map at least one parameter's name to a scipy distribution, "
            "as in {'k': stats.gamma(2, scale=0.5)}."
        )
    for name in names:
        if names.count(name) > 1:
            raise ModelError(f"{name!r} has two priors. Give it one.")
    return names


def points_of(names: Sequence[str], values: Any) -> np.ndarray:
    """Values by name or in the order of `names`, as an array (..., names)."""
    wanted = f"Give a number, or an array of them, for each of {', '.join(names)}, by name or in this order."
    try:
        if not hasattr(values, "keys"):
            points = np.asarray(values, dtype=float)
        elif names:
            points = np.stack(np.broadcast_arrays(*(np.asarray(values[name], float) for name in names)), -1)
        else:
            points = np.empty(0)
    except (KeyError, TypeError, ValueError) as error:
        raise ModelError(f"{wanted} ({error!r})") from error
    if len(names) == 1 and points.shape[-1:] != (1,):
        points = points[..., None]
    if points.shape[-1:] != (len(names),) or np.isnan(points).any():
        raise ModelError(wanted)
    return points

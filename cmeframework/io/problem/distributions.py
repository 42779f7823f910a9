"""The priors of a problem file, and its other distributions."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from cmeframework.errors import suggestion
from cmeframework.inference import Posterior
from cmeframework.io.problem.section import Section, plain, unquoted
from cmeframework.spaces import MultivariateLogNormal, ParameterSpace
from cmeframework.spaces.joint_prior import normal_law

_SCIPY_NAMES = {"normal": "norm", "lognormal": "lognorm", "exponential": "expon", "halfnormal": "halfnorm"}


def priors(section: Section) -> ParameterSpace:
    """The parameters to infer. A key with commas names several that have one prior."""
    laws: dict[Any, Any] = {}
    bounds: dict[str, tuple[float, float]] = {}
    for key in section:
        prior, names = section.table(key), tuple(name.strip() for name in key.split(","))
        if "posterior" in prior or len(names) > 1:
            laws[names] = _posterior(prior) if "posterior" in prior else _correlated(prior, len(names))
            ends = prior.table("bounds")
            ends.allow(names)
            bounds |= {name: _bounds(ends, name) for name in ends}
            continue
        if "bounds" in prior:
            bounds[key] = _bounds(prior)
        laws[key] = distribution(prior, discrete=False)
    with section.blamed():
        return ParameterSpace(laws, bounds)


def _posterior(prior: Section) -> Posterior:
    prior.allow(["posterior", "bounds"])
    path = prior.file("posterior")
    with prior.blamed():
        return Posterior.load(path)


def _correlated(prior: Section, size: int) -> Any:
    written = prior.require("distribution", str)
    if (name := _SCIPY_NAMES.get(plain(written), plain(written))) not in ("lognorm", "norm"):
        raise prior.error(f"a prior of several parameters is 'lognormal' or 'normal', not {written!r}.")
    key = "median" if name == "lognorm" else "mean"
    prior.allow(["distribution", key, "cov", "bounds"])
    centre = prior.numbers(key)
    rows = [replace(prior, entries={"cov": row}).numbers("cov") for row in prior.require("cov", list)]
    if {len(centre), len(rows), *map(len, rows)} != {size}:
        raise prior.error(f"{key!r} must hold {size} numbers, and 'cov' {size} rows of as many.")
    with prior.blamed():
        return (MultivariateLogNormal if name == "lognorm" else normal_law)(centre, rows)


def distribution(section: Section, discrete: bool) -> Any:
    """A distribution of scipy.stats, by its name and its arguments."""
    from scipy import stats

    kind = stats.rv_discrete if discrete else stats.rv_continuous
    families = {name: family for name, family in vars(stats).items() if isinstance(family, kind)}
    written = section.require("distribution", str)
    name = written if written in families else _SCIPY_NAMES.get(plain(written), plain(written))
    if name not in families:
        adjective = "discrete" if discrete else "continuous"
        raise section.error(f"scipy.stats has no {adjective} {written!r}. {suggestion(written, families)}")
    shapes = (families[name].shapes or "").replace(",", " ").split()
    arguments = [*shapes, "loc"] if discrete else [*shapes, "loc", "scale"]
    section.allow(["distribution", *arguments, *([] if discrete else ["bounds"])])
    values = section.given(dict.fromkeys(arguments, float))
    if not values and name in ("uniform", "loguniform"):
        lower, upper = _bounds(section)
        return stats.uniform(lower, upper - lower) if name == "uniform" else stats.loguniform(lower, upper)
    for shape in shapes:
        section.require(shape, float)
    return families[name](**values)


def _bounds(prior: Section, key: str = "bounds") -> tuple[float, float]:
    bounds = [unquoted(end) for end in prior.require(key, list)]
    if len(bounds) != 2 or not all(type(end) in (int, float) for end in bounds) or not bounds[0] < bounds[1]:
        raise prior.error(f"`bounds` is [lower, upper], with inf for an open end, not {bounds!r}.")
    return bounds[0], bounds[1]

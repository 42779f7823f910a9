"""The priors of a problem file, and its other distributions."""

from __future__ import annotations

from typing import Any

from cmeframework.errors import suggestion
from cmeframework.io.problem.section import Section, plain, unquoted
from cmeframework.spaces import ParameterSpace

_SCIPY_NAMES = {"normal": "norm", "lognormal": "lognorm", "exponential": "expon", "halfnormal": "halfnorm"}


def priors(section: Section) -> ParameterSpace:
    """The parameters to infer."""
    laws, bounds = {}, {}
    for name in section:
        prior = section.table(name)
        if "bounds" in prior:
            bounds[name] = _bounds(prior)
        laws[name] = distribution(prior, discrete=False)
    with section.blamed():
        return ParameterSpace(laws, bounds)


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


def _bounds(prior: Section) -> tuple[float, float]:
    bounds = [unquoted(end) for end in prior.require("bounds", list)]
    if len(bounds) != 2 or not all(type(end) in (int, float) for end in bounds) or not bounds[0] < bounds[1]:
        raise prior.error(f"`bounds` is [lower, upper], with inf for an open end, not {bounds!r}.")
    return bounds[0], bounds[1]

"""What a reader should know about each parameter of a posterior."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from cmeframework.inference.posterior.density import Density
from cmeframework.inference.posterior.weighted_sample import WeightedSample
from cmeframework.spaces.joint_prior import is_posterior

_POINTS = 4096  # they give a correlation to 0.02
_STRAINED = 0.02  # of the mass: as much as an evidence may err by


def leaning_bounds(density: Density) -> dict[str, float]:
    """The bound on which each parameter leans, if any. Zero is a rate's natural end, and does not count."""
    leaning = {}
    for column, prior in enumerate(density.space.priors):
        least, low, high, most = prior.coordinate(
            density.quantiles(column, np.array([0.005, 0.16, 0.84, 0.995]))
        )
        lower, upper = prior.coordinate_range
        # A normal law cut 2 standard deviations out has 0.5% of its mass within 0.1 of them from the cut.
        margin = 0.1 * (high - low) / 2
        if upper - most < margin and prior.upper != 0:
            leaning[prior.name] = prior.upper
        elif least - lower < margin and prior.lower != 0:
            leaning[prior.name] = prior.lower
    return leaning


def strained_priors(density: Density, data_digest: str) -> list[str]:
    """Doubts about earlier posteriors that serve as priors."""
    doubts = []
    for joint, columns in density.space.joints:
        if not is_posterior(earlier := joint.source):
            continue
        subject = f"The prior of {', '.join(joint.names)} is a posterior"
        if earlier.settings["data"] == data_digest:
            doubts.append(f"{subject} from these same data, which so count twice. Give only the new data.")
        elif joint.tail_shares(density.weighted_sample.thinned(_POINTS)[:, columns]).mean() > _STRAINED:
            doubts.append(
                f"{subject} whose density is not known as far out as the new data lead. The two data sets "
                "disagree: check the model, and fit them together."
            )
        elif earlier._density.is_rough:
            doubts.append(
                f"{subject} whose density is only roughly known, so this result may be less accurate than it "
                "reports. Fit both data sets together, if you can."
            )
    return doubts


def identifiability(density: Density) -> dict[str, str]:
    """A remark for each parameter that the data leave at its prior, or identify only in combination.

    The parameters are carried to variables that are independent and standard normal under the prior.
    The posterior variance along any direction is then the share of the prior's that the data leave.
    """
    names, points = density.space.names, density.weighted_sample.thinned(_POINTS)
    levels = [prior.cdf(column) for prior, column in zip(density.space.priors, points.T, strict=True)]
    scores = WeightedSample.weighted(ndtri(np.clip(levels, 1e-15, 1 - 1e-15)).T, np.zeros(_POINTS))
    variances = np.maximum(scores.covariance.diagonal(), 1e-300)
    shares, directions = np.linalg.eigh(scores.covariance)
    left_open = directions**2 @ np.where(shares > 0.3, shares, 0) / variances
    inflation, partners = _dependence(scores.normal_scores)

    remarks = {}
    for k, name in enumerate(names):
        if inflation[k] > 4 and left_open[k] > 0.7:
            remarks[name] = f"only in combination with {', '.join(names[j] for j in partners[k])}"
        elif abs(np.log(variances[k])) < 0.25 and abs(scores.mean[k]) < 0.35:
            remarks[name] = "left at its prior"
    return remarks


def _dependence(scores: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """How much each variance shrinks when the other parameters are known, and which of them matter."""
    precision = np.linalg.inv(scores.T @ scores / len(scores) + 1e-9 * np.eye(scores.shape[1]))
    partial = np.abs(precision) / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))
    np.fill_diagonal(partial, 0)
    return precision.diagonal(), [np.flatnonzero(row >= 0.6 * row.max()) for row in partial]

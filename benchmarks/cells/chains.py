"""The posterior of `hog1` by a long Metropolis chain, which shares only the likelihood with the package.

The gene switches off so fast that the data fix little but kr / koff, and the other logarithms follow the
time 1 / koff that it stays on. The proposals are independent of the chain, follow that curve and have long
tails. Their weights give the evidence. `python -m benchmarks.cells.chains` prints `data/hog1.json`.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

from benchmarks.cells import jobs

_NEAR = [0.014, 6, 188, 0.164, 2.7, 0.103, 4.77, 0.073]  # about where the peak is
_LOOSE = list(jobs.HOG1).index("koff")
_STEPS, _PILOT_STEPS, _PARTS = 16_000, 800, 16


def _curve(loose: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(loose)), loose, np.exp(-loose)])


def _proposals(logs: np.ndarray, weights: np.ndarray, size: int, rng: np.random.Generator) -> tuple[Any, Any]:
    """Points like the weighted ones, and their log density."""
    loose, others, roots = logs[:, _LOOSE], np.delete(logs, _LOOSE, axis=1), np.sqrt(weights)[:, None]
    trend = np.linalg.lstsq(roots * _curve(loose), roots * others)[0]
    along = stats.t(3, weights @ loose, np.sqrt(np.cov(loose, aweights=weights)))
    across = stats.multivariate_t(shape=np.cov((others - _curve(loose) @ trend).T, aweights=weights), df=20)
    drawn, offsets = along.rvs(size, random_state=rng), across.rvs(size, random_state=rng)
    points = np.insert(_curve(drawn) @ trend + offsets, _LOOSE, drawn, axis=1)
    return points, along.logpdf(drawn) + across.logpdf(offsets)


def _chain(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    rows = [int(log_weights.argmax())]
    for row, level in enumerate(np.log(rng.random(len(log_weights)))):
        rows.append(row if level < log_weights[row] - log_weights[rows[-1]] else rows[-1])
    return np.array(rows[1:])


def _figures(logs: np.ndarray, log_weights: np.ndarray) -> dict[str, Any]:
    evidence = special.logsumexp(log_weights) - np.log(len(log_weights))
    return {"log_mean": logs.mean(axis=0), "log_sd": logs.std(axis=0), "log_evidence": evidence}


def answer(height: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> dict[str, Any]:
    """From the log density of the logarithms, and points about its peak."""
    rng, logs, log_weights = np.random.default_rng(0), start, np.zeros(len(start))
    for size in (_PILOT_STEPS, _PILOT_STEPS, _STEPS):
        logs, log_drawn = _proposals(logs, special.softmax(log_weights), size, rng)
        log_weights = height(logs) - log_drawn
    chain = logs[_chain(log_weights, rng)]
    whole = _figures(chain, log_weights)
    parts = list(map(_figures, np.split(chain, _PARTS), np.split(log_weights, _PARTS)))
    whole |= {f"{key}_se": np.std([x[key] for x in parts], axis=0, ddof=1) / _PARTS**0.5 for key in whole}
    return {key: dict(zip(jobs.HOG1, x, strict=True)) if np.ndim(x) else x for key, x in whole.items()}


def main() -> None:
    estimator, data = jobs.hog1(), jobs.hog1_data()
    priors = stats.norm(np.log([*jobs.HOG1.values()]), jobs.HOG1_PRIOR_WIDTH)

    def height(logs: np.ndarray) -> np.ndarray:
        heights = priors.logpdf(logs).sum(axis=1)
        is_near = (logs[:, _LOOSE] > 0) & (logs[:, _LOOSE] < np.log(1e4))  # beyond, there is no weight
        heights[is_near] += estimator.log_likelihood(data, np.exp(logs[is_near]))
        return np.where(is_near, heights, -np.inf)

    print(json.dumps(answer(height, _about_peak(height)), indent=1))


def _about_peak(height: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Draws from the normal law of a quadratic, which is fitted to points of the last such law."""
    rng, centre, axes = np.random.default_rng(0), np.log(_NEAR), np.eye(len(_NEAR)) / 300
    first, second = np.triu_indices(len(centre))
    for _ in range(3):
        z = rng.normal(0, 0.5, (2 * len(first) + 20, len(centre)))
        design = np.column_stack([np.ones(len(z)), z, z[:, first] * z[:, second]])
        terms, bends = np.linalg.lstsq(design, height(centre + z @ axes))[0], np.zeros(axes.shape)
        bends[first, second] = -terms[len(centre) + 1 :]
        values, vectors = np.linalg.eigh(bends + bends.T)
        widths = vectors.T / np.sqrt(np.maximum(values, 0.02))[:, None]
        centre, axes = centre + terms[1 : len(centre) + 1] @ widths.T @ widths @ axes, widths @ axes
    return centre + rng.normal(size=(_PILOT_STEPS, len(centre))) @ axes


if __name__ == "__main__":
    main()

"""A case's posterior moments and evidence, by Gauss-Legendre panels in the logarithms.

Only panels that matter, and their neighbours, are evaluated: they are flooded from the hilltops that the
true values, their mirror image and a coarse grid lead to. Panels narrow until two answers agree.
"""

from itertools import pairwise, product

import numpy as np
from scipy.special import logsumexp

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_DEPTH = 13.0  # of the panels that still spread the flood, in the logarithm of their share of the variance
_AIM = np.array([0.03, 0.02, 0.02])
_AGREEMENT = 0.1  # of the aim
_MOST_WORK = 2.5e9  # nanoseconds, as `Case.work` counts them
_FASTEST = 300  # times the true value


class NoAnswer(Exception):
    """The case is impossible, too dear for this quadrature, or has weight at rates without limit."""


def errors(answer, mean, std, log_evidence):
    """Those of the means, standard deviations and log evidence, as multiples of the accuracy aimed at."""
    found = (
        np.abs((np.asarray(mean) - answer["mean"]) / answer["std"]).max(),
        np.abs(np.divide(std, answer["std"]) - 1).max(),
        abs(log_evidence - answer["log_evidence"]),
    )
    return found / _AIM


def answer_of(case):
    if case.work * 32 ** len(case.priors) > _MOST_WORK:
        raise NoAnswer("too dear")
    truth = np.array([case.truth[name] for name in case.priors])
    mirrored = dict(zip(case.family.twins, case.family.twins[::-1], strict=True))
    seeds = np.log([truth, [case.truth[mirrored.get(name, name)] for name in case.priors]])
    grid = _Grid(case, np.full(len(truth), 1.5), _MOST_WORK)
    seeds, previous = np.vstack([seeds, grid.coarse_tops()]), None
    for _ in range(12):
        answer, steepness = grid.flood(seeds)
        if previous and steepness.max() < 6 and errors(answer, **previous).max() < _AGREEMENT:
            if grid.furthest(truth) > _FASTEST:
                raise NoAnswer("weight at rates without limit")
            return answer
        previous, seeds = answer, np.vstack([seeds[:2], grid.tops])
        grid = _Grid(case, grid.widths * np.clip(3.5 / steepness, 0.3, 0.75), grid.work_left)
    raise NoAnswer("no convergence")


class _Grid:
    def __init__(self, case, widths, work_left):
        self.case, self.widths, self.work_left, self.panels = case, widths, work_left, {}
        self.ends = [
            _panel_ends(prior, np.log(case.truth[name]), width)
            for (name, prior), width in zip(case.priors.items(), widths, strict=True)
        ]
        self.shape = np.array([len(ends) for ends in self.ends])
        self.nodes, self.log_weights = [], []
        for prior, ends in zip(case.priors.values(), self.ends, strict=True):
            halves = np.diff(ends) / 2
            self.nodes.append(u := ends[:, :1] + halves * (1 + _NODES))
            self.log_weights.append(prior.log_density(np.exp(u)) + u + np.log(halves * _WEIGHTS))
        self.corners = np.array(list(product(range(4), repeat=len(widths))))

    def coarse_tops(self):
        """The best of a grid over the whole prior."""
        lines = [np.unique(nodes[:, 1][np.abs(nodes[:, 1]) < 10]) for nodes in self.nodes]
        u = np.array(list(product(*lines)))
        logs = self._log_likelihood(np.exp(u)) + u.sum(axis=1)
        logs += sum(p.log_density(np.exp(x)) for p, x in zip(self.case.priors.values(), u.T, strict=True))
        return u[np.argsort(-logs)[:12]]

    def flood(self, seeds):
        """The answer, and by how much the log density typically changes across a panel along each axis."""
        cells = [
            np.searchsorted(e[:, 1], u).clip(max=len(e) - 1) for e, u in zip(self.ends, seeds.T, strict=True)
        ]
        tops = {self._climb(cell) for cell in set(zip(*np.array(cells).tolist(), strict=True))}
        spread = set()
        while True:
            cells, (points, logs) = list(self.panels), self._all()
            if logs.max() == -np.inf:
                raise NoAnswer("impossible data")
            weights = np.exp(logs - logsumexp(logs))
            mean = np.einsum("pn,pnk->k", weights, points)
            std = np.sqrt(np.einsum("pn,pnk->k", weights, (points - mean) ** 2))
            matters = (weights * (1 + (((points - mean) / (std + 1e-3 * mean)) ** 2).max(axis=2))).sum(axis=1)
            front = {cells[k] for k in np.flatnonzero(matters > np.exp(-_DEPTH))} - spread
            if not front:
                break
            spread |= front
            self._evaluate(self._around(front))
        self.tops = [np.log(self.panels[top][0][self.panels[top][1].argmax()]) for top in tops]
        self._matters = points.max(axis=1)[matters > 1e-5]
        cube, steepness = logs.clip(min=logs.max() - 200).reshape(-1, *[4] * len(mean)), []
        for axis in range(len(mean)):
            slopes = np.diff(np.moveaxis(cube, axis + 1, -1) - np.log(_WEIGHTS)) / np.diff(_NODES) * 2
            steepness.append(np.sqrt(weights.sum(axis=1) @ (slopes**2).reshape(len(cube), -1).mean(axis=1)))
        answer = {"mean": mean.tolist(), "std": std.tolist(), "log_evidence": float(logsumexp(logs))}
        return answer, np.array(steepness) + 1e-9

    def furthest(self, truth):
        return (self._matters / truth).max()

    def _all(self):
        return (np.array(part) for part in zip(*self.panels.values(), strict=True))

    def _climb(self, cell):
        while True:
            self._evaluate(around := self._around([cell]) | {cell})
            best = max(sorted(around), key=lambda other: self.panels[other][1].max())
            if not self.panels[best][1].max() > self.panels[cell][1].max():
                return cell
            cell = best

    def _around(self, cells):
        moves = np.vstack([np.eye(len(self.shape), dtype=int), -np.eye(len(self.shape), dtype=int)])
        found = (np.array(list(cells))[:, None] + moves).reshape(-1, len(self.shape))
        return set(map(tuple, found[((found >= 0) & (found < self.shape)).all(axis=1)].tolist()))

    def _evaluate(self, cells):
        if not (cells := sorted(cells - self.panels.keys())):
            return
        places = [(k, np.array(cells)[:, [k]], self.corners[:, k]) for k in range(len(self.shape))]
        points = np.exp(np.stack([self.nodes[k][panel, node] for k, panel, node in places], axis=-1))
        logs = sum(self.log_weights[k][panel, node] for k, panel, node in places)
        logs = logs + self._log_likelihood(points.reshape(-1, len(self.shape))).reshape(logs.shape)
        self.panels.update(zip(cells, zip(points, logs, strict=True), strict=True))

    def _log_likelihood(self, points):
        self.work_left -= len(points) * self.case.work + 2e6
        if self.work_left < 0:
            raise NoAnswer("too dear")
        batches = np.array_split(points, int(len(points) * self.case.work / 1e8) + 1)
        return np.concatenate([self.case.log_likelihood(batch) for batch in batches if len(batch)])


def _panel_ends(prior, centre, width):
    """Rows (lower, upper). They widen far below the true value, where only a pole of the prior has weight."""
    distances = np.arange(0, 20, width)
    cuts = np.union1d(centre + distances, centre - 3 * np.sinh(distances / 3))
    rows = []
    for lower, upper in np.log(np.clip(prior.pieces, 1e-100, np.exp(centre + 18))):
        ends = np.array([lower, *cuts[(cuts > lower) & (cuts < upper)], upper])
        rows += pairwise(ends)
    return np.array(rows)

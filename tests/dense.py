"""A dense reference for tiny networks. It imports nothing from the package that it checks.

A propensity is a Python function of the counts (a tuple) and the time.
"""

from itertools import product

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm, null_space


class DenseChain:
    """The chain on the box `sizes`, with `reactions` as pairs of a change and a propensity.

    `resets` maps a time to a function of the counts; `redirect` moves the states that jumps land on.
    Rates are constant between `switches` unless `varying` is set.
    """

    def __init__(
        self, sizes, reactions, *, reflecting=False, varying=False, switches=(), resets=None, redirect=None
    ):
        self.sizes, self.reactions, self.reflecting, self.varying = (
            tuple(sizes),
            reactions,
            reflecting,
            varying,
        )
        self.resets, self.redirect = resets or {}, redirect or (lambda state: state)
        self.switches = sorted({*switches, *self.resets})
        self.states = np.array(list(product(*map(range, sizes))))
        self.index = {tuple(state): i for i, state in enumerate(self.states.tolist())}

    def generator(self, time=0.0):
        matrix = np.zeros((len(self.states), len(self.states)))
        for state, column in self.index.items():
            for change, propensity in self.reactions:
                target = tuple(x + dx for x, dx in zip(state, change, strict=True))
                if min(target) < 0:
                    continue
                row = self.index.get(tuple(self.redirect(target)))
                if row is not None:
                    matrix[row, column] += propensity(state, time)
                if row is not None or not self.reflecting:
                    matrix[column, column] -= propensity(state, time)
        return matrix

    def transition(self, start, end):
        """The matrix that carries probabilities from `start` to `end`, with the resets in (start, end]."""
        matrix = np.eye(len(self.states))
        cuts = [start, *(time for time in self.switches if start < time < end), end]
        for left, right in zip(cuts, cuts[1:], strict=False):  # noqa: RUF007
            if right > left:
                matrix = self._reset(right) @ self._flow(left, right) @ matrix
        return matrix

    def point(self, state):
        return np.eye(len(self.states))[self.index[tuple(state)]]

    def solve(self, start, time):
        return self.transition(0.0, time) @ start

    def stationary(self):
        (vector,) = null_space(self.generator()).T
        return vector / vector.sum()

    def mean(self, p):
        return p @ self.states / p.sum()

    def std(self, p):
        return np.sqrt(p @ (self.states - self.mean(p)) ** 2 / p.sum())

    def mean_passage(self, start, arrived):
        """The mean time to reach the states where the vector `arrived` is true."""
        inner = self.generator()[np.ix_(~arrived, ~arrived)]
        return np.linalg.solve(-inner, start[~arrived]).sum()

    def smooth(self, start, likelihoods, times=()):
        """The forward-backward pass. `likelihoods` maps a time to a vector over the states."""
        return DensePass(self, start, likelihoods, times)

    def _flow(self, start, end):
        if not self.varying:
            return expm((end - start) * self.generator((start + end) / 2))
        size = len(self.states)

        def slope(time, flat):
            inside = np.clip(time, np.nextafter(start, end), np.nextafter(end, start))
            return (self.generator(inside) @ flat.reshape(size, size)).ravel()

        flow = solve_ivp(slope, (start, end), np.eye(size).ravel(), "DOP853", rtol=1e-11, atol=1e-14)
        return flow.y[:, -1].reshape(size, size)

    def _reset(self, time):
        if time not in self.resets:
            return np.eye(len(self.states))
        matrix = np.zeros((len(self.states), len(self.states)))
        for state, column in self.index.items():
            if (row := self.index.get(tuple(self.resets[time](state)))) is not None:
                matrix[row, column] = 1.0
        return matrix


class DensePass:
    """`predicted`, `filtered`, `smoothed` and `messages` by time, and `log_likelihood`."""

    def __init__(self, chain, start, likelihoods, times):
        self.chain, self.grid = chain, sorted({0.0, *likelihoods, *times})
        ones = np.ones(len(chain.states))
        self._weights = {time: likelihoods.get(time, ones) for time in self.grid}
        self._steps = {
            end: chain.transition(begin, end)
            for begin, end in zip([0.0, *self.grid], self.grid, strict=False)
        }
        self.predicted, self.filtered, self.smoothed, self.messages = {}, {}, {}, {}
        self.log_likelihood, p = 0.0, start
        for time in self.grid:
            p = self.predicted[time] = self._steps[time] @ p
            if time in likelihoods:
                p = p * likelihoods[time]
                self.log_likelihood += np.log(p.sum())
                p = p / p.sum()
            self.filtered[time] = p
        message = ones
        for time in reversed(self.grid):
            message = self.messages[time] = message / message.max()
            self.smoothed[time] = self.filtered[time] * message / (self.filtered[time] @ message)
            message = self._steps[time].T @ (message * self._weights[time])

    def joint(self, early, late):
        """The smoothed joint law of the states at two times of the grid, with a row per later state."""
        matrix = np.diag(self.filtered[early])
        for time in self.grid:
            if early < time <= late:
                matrix = self._weights[time][:, None] * (self._steps[time] @ matrix)
        matrix = self.messages[late][:, None] * matrix
        return matrix / matrix.sum()

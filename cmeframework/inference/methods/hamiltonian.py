"""Markov chains that step together, in the normal variables of flows that are fitted to the posterior.

There the posterior is a standard normal law times a small remainder. A Hamiltonian trajectory follows the
normal part exactly, as a rotation, and is kicked by the remainder's gradient (Shahbaba, Lan, Johnson and
Neal, 2014), so the better the flow, the fewer steps it needs. Between trajectories the chains are offered
independent draws from the flows, which need no gradient and cross between peaks. All chains take the same
number of steps, since a batch of points costs far less than its points one by one.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.inference.posterior.flow import log_standard_normal
from cmeframework.inference.posterior.flow_mixture import FlowMixture

if TYPE_CHECKING:
    from cmeframework.inference.methods.height import Height

_QUARTER_TURN = np.pi / 2  # takes a normal law to an independent draw
_MOST_STEPS = 32  # of a trajectory. With shorter steps it turns less far
_SHORTEST_STEP = 1e-3  # where that is refused too, the posterior has edges, and no shorter step would help
_ACCEPTANCE = 0.7  # near the best rate for Hamiltonian steps in many dimensions, 0.65
# Where the flow fits badly, as in a tail, the usual step holds a chain fast. So every fourth trajectory has
# twice as many steps, which are up to five times shorter.
_FINE_EVERY, _FINEST = 4, 5.0
_DIVERGENT = 50.0  # an error in the energy that no trajectory comes back from
_TYPICAL = 4.0  # a point teaches the flow if it would be accepted with a probability above exp(-4)


@dataclass
class Trace:
    """What the chains have done. Each list has an array for each step, with a row for each chain.

    A log weight is the logarithm of the posterior over the density of the independent draws.
    """

    draws: list[np.ndarray] = field(default_factory=list)
    ends: list[np.ndarray] = field(default_factory=list)  # the draws after trajectories
    end_log_weights: list[np.ndarray] = field(default_factory=list)
    jumps: list[np.ndarray] = field(default_factory=list)
    jump_log_weights: list[np.ndarray] = field(default_factory=list)
    jump_chances: list[float] = field(default_factory=list)
    chances: list[float] = field(default_factory=list)  # of accepting trajectories
    divergences: int = 0


class HamiltonianChains:
    """The chains' positions, in the free variables.

    Attributes
    ----------
    spent : int
        The work so far, in likelihoods.
    lessons : list of arrays
        Points of ordinary height that were met while learning, and their gradients: (2, points, variables).
    """

    def __init__(
        self,
        height: Height,
        flows: FlowMixture,
        points: np.ndarray,
        rng: np.random.Generator,
        step: float = _QUARTER_TURN / 8,
    ) -> None:
        self._height, self._rng, self.flows, self.step = height, rng, flows, step
        self.trace, self.spent, self.points = Trace(), 0, points.copy()
        self.lessons = [np.empty((2, 0, points.shape[1]))]
        self._heights, self._slopes = self._with_gradients(points)

    @property
    def flows(self) -> FlowMixture:
        return self._flows

    @flows.setter
    def flows(self, flows: FlowMixture) -> None:
        self._flows, self._jump_law = flows, flows.with_tails()

    @property
    def steps(self) -> int:
        return min(int(np.ceil(_QUARTER_TURN / self.step - 1e-9)), _MOST_STEPS)

    @property
    def cost_of_a_move(self) -> int:
        """Of one chain's trajectory and the gradient at its start, in likelihoods."""
        return (self.steps + 1) * self._height.cost

    def learn(self, budget: float) -> None:
        """Run for so many likelihoods while tuning the step, with a new trace."""
        self.trace, until = Trace(), self.spent + budget
        while self.spent < until or len(self.trace.chances) < 2:
            self._jump(1, is_learning=True)
            if self._move(is_learning=True):
                continue
            gain = 2.5 / np.sqrt(len(self.trace.chances))
            step = self.step * np.exp(gain * (self.trace.chances[-1] - _ACCEPTANCE))
            self.step = float(np.clip(step, _SHORTEST_STEP, _QUARTER_TURN))

    def run(self, cycles: int, jumps: int) -> None:
        """Cycles of so many jumps and one trajectory, with nothing tuned."""
        for _ in range(cycles):
            self._jump(jumps, is_learning=False)
            self._move(is_learning=False)

    def _jump(self, number: int, is_learning: bool) -> None:
        trace, points = self.trace, self._jump_law.draw(number * len(self.points), self._rng)
        if is_learning:
            heights, slopes = self._with_gradients(points)
        else:
            heights, slopes = self._height(points), np.full(points.shape, np.nan)
            self.spent += len(points)
        log_weights = heights - self._jump_law.log_density(points)
        present = self._heights - self._jump_law.log_density(self.points)
        for rows in np.split(np.arange(len(points)), number):
            gains = log_weights[rows] - present
            if is_learning:
                self._remember(points, slopes, np.flatnonzero(gains > -_TYPICAL))
            accepted = self._accept(gains, points[rows], heights[rows], slopes[rows])
            present = np.where(accepted, log_weights[rows], present)
            trace.jumps.append(points[rows])
            trace.jump_log_weights.append(log_weights[rows])
            trace.jump_chances.append(float(np.exp(np.minimum(gains, 0)).mean()))
        if (moved := np.isnan(self._slopes[:, 0])).any():
            self._slopes[moved] = self._with_gradients(self.points[moved])[1]

    def _move(self, is_learning: bool) -> bool:
        """One trajectory for each chain, and whether its steps were fine. Its length is random.

        A chain takes each flow with the share that it has at its point, and that choice joins the energy.
        """
        flows, count = self.flows, len(self.points)
        points, heights, slopes = self.points.copy(), self._heights.copy(), self._slopes.copy()
        owners = np.argmax(
            flows.log_terms(points) + self._rng.gumbel(size=(len(flows.shares), count)), axis=0
        )
        z, log_jacobian = flows.to_normal(owners, points)
        momenta, forces = self._rng.standard_normal(z.shape), flows.pulled_back(owners, points, slopes) + z
        energy = heights + log_jacobian + log_standard_normal(momenta) + flows.log_shares(owners, points)
        is_fine = len(self.trace.ends) % _FINE_EVERY == _FINE_EVERY - 1
        angles = min(self.step, _QUARTER_TURN / self.steps) * self._rng.uniform(0.6, 1.4, (count, 1))
        angles /= self._rng.uniform(2, _FINEST, (count, 1)) if is_fine else 1
        gains, live = np.zeros(count), np.arange(count)
        for _ in range(self.steps * (1 + is_fine)):
            angle, kicked = angles[live], (momenta + angles / 2 * forces)[live]
            cosine, sine = np.cos(angle), np.sin(angle)
            z[live], kicked = cosine * z[live] + sine * kicked, cosine * kicked - sine * z[live]
            # A chain that is flung out would ask for a dear likelihood, only to be refused.
            is_near = (z[live] ** 2).sum(axis=1) < 3 * z.shape[1] + 4 * _DIVERGENT
            gains[live[~is_near]] = -np.inf
            if not len(live := live[is_near]):
                break
            points[live], log_jacobian = flows.from_normal(owners[live], z[live])
            heights[live], slopes[live] = self._with_gradients(points[live])
            forces[live] = flows.pulled_back(owners[live], points[live], slopes[live]) + z[live]
            momenta[live] = kicked[is_near] + angles[live] / 2 * forces[live]
            gains[live] = heights[live] + log_jacobian + log_standard_normal(momenta[live]) - energy[live]
            gains[live] += flows.log_shares(owners[live], points[live])
            if is_learning:
                self._remember(points, slopes, live[gains[live] > -_TYPICAL])
            gains[live[~(gains[live] > -_DIVERGENT)]] = -np.inf
            live = live[gains[live] > -np.inf]
        self._accept(gains, points, heights, slopes)
        self.trace.ends.append(self.trace.draws[-1])
        self.trace.end_log_weights.append(self._heights - self._jump_law.log_density(self.points))
        if not is_fine:
            self.trace.chances.append(float(np.exp(np.minimum(gains, 0)).mean()))
        self.trace.divergences += count - len(live)
        return is_fine

    def _remember(self, points: np.ndarray, slopes: np.ndarray, rows: np.ndarray) -> None:
        self.lessons.append(np.array([points, slopes])[:, rows[slopes[rows].any(axis=1)]])

    def _accept(
        self, gains: np.ndarray, points: np.ndarray, heights: np.ndarray, slopes: np.ndarray
    ) -> np.ndarray:
        accepted = gains > -self._rng.exponential(size=len(gains))
        self.points[accepted], self._slopes[accepted] = points[accepted], slopes[accepted]
        self._heights[accepted] = heights[accepted]
        self.trace.draws.append(self.points.copy())
        return accepted

    def _with_gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A gradient that is not known counts as 0: the chains stay exact with any field of forces."""
        heights, slopes = self._height.with_gradients(points)
        self.spent += self._height.cost * len(points)
        return heights, np.where(np.isfinite(slopes), slopes, 0)

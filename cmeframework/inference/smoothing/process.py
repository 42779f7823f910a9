"""The reaction process given all readings, and sample paths of it.

With β(x, t) the likelihood of the readings after t, the conditioned process is again a jump process.
Reaction j has the propensity a_j(x, t) β(x + ν_j, t) / β(x, t), and a path stays in x from s to t with
probability exp(-∫ Σ_j a_j(x, u) du) β(x, t) / β(x, s). Paths are drawn by inverting that probability,
with β interpolated between Chebyshev nodes in time. No list of states is needed, so any engine serves.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev

from cmeframework.arguments import checked_count, checked_rng, checked_states, checked_times
from cmeframework.engines.forward_backward import Pass, Stop, backward_pass
from cmeframework.errors import SolverError
from cmeframework.progress import progress
from cmeframework.spaces.jumps import Jumps
from cmeframework.spaces.state_index import StateIndex

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from cmeframework.engines.protocol import Engine, Message, Reading
    from cmeframework.model import ReactionNetwork

_NODES = chebyshev.chebpts2(13)  # follows a change by e^4 to 1e-8; odd, so that a node halves the piece
_MIDDLE = len(_NODES) // 2
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_INTERPOLATION_TOL = 100  # times the integrator's tol, whose noise in β must not pass for roughness
_MOST_HALVINGS = 40  # a piece is then 1e-12 of its interval, which is round-off
_MOST_REDRAWS = 50  # a path strands with a probability near the interpolation's error
_BISECTIONS = 44  # to 1e-13 of a piece

_Moves = tuple[np.ndarray, np.ndarray, np.ndarray]  # paths, times, and the states that they land on


class SmoothedProcess:
    """The law of whole paths given the readings. `Smoother.process` makes it."""

    def __init__(self, done: Pass, tol: float) -> None:
        self._pass, self._tol = done, tol
        self._network, self._rule = done.engine.settings.space.network, Jumps(done.engine.settings.space)

    def propensities(self, states: ArrayLike, time: float) -> np.ndarray:
        """The smoothed propensities just after `time`, with a row per state and a column per reaction.

        A row is NaN where the readings make its state impossible, or too unlikely to have been solved for.
        """
        rows, shape = checked_states(states, self._network.species)
        message = self._message_at(checked_times(time).item(0))
        rates = _allowed(self._rule, rows, self._network.propensity_values(rows, time))
        if message is not None:
            landings = _landings(self._network, rows, rates)
            after = message.log_values(landings.reshape(-1, rows.shape[1])).reshape(rates.shape)
            here = message.log_values(rows)[:, None]
            rates = rates * np.exp(after - np.where(here > -np.inf, here, np.nan))
        return rates.reshape(*shape, -1)

    def sample(
        self, paths: int = 1, times: ArrayLike | None = None, seed: int | np.random.Generator | None = None
    ) -> pd.DataFrame:
        """Draw independent paths, as a table of `trajectory`, `time` and the counts.

        Without `times` there is a row for time 0 and for every jump up to the last reading. With them,
        there is a row for each path and time.
        """
        asked, rng = None if times is None else checked_times(times), checked_rng(seed)
        reached = None if asked is None else self._network.aligned(asked)
        states = self._pass.smoothed[0].draw_states(checked_count("paths", paths), rng)
        jumps: list[_Moves] = [(np.arange(paths), np.zeros(paths), states)]
        end = self._pass.stops[-1].time if reached is None else reached.max()
        with progress("Drawing paths", total=end) as advance:
            for piece in self._pieces(end):
                states = piece.cross(states, rng, jumps)
                advance(piece.end - piece.start.time)
                if piece.reading and self._network.counters and piece.end < end:
                    # Just after the row, which sees the counters before they restart.
                    before, states = states, self._network.restart(piece.end).apply(states)
                    moved = np.flatnonzero((states != before).any(axis=1))
                    jumps.append((moved, np.full(len(moved), np.nextafter(piece.end, np.inf)), states[moved]))
        path, time, counts = map(np.concatenate, zip(*jumps, strict=True))
        order = np.argsort(path, kind="stable")
        path, time, counts = path[order], time[order], counts[order]
        if asked is not None and reached is not None:
            firsts = np.searchsorted(path, np.arange(paths + 1))
            rows = [a + np.searchsorted(time[a:b], reached, side="right") - 1 for a, b in pairwise(firsts)]
            path, time, counts = (
                np.repeat(np.arange(paths), len(asked)),
                np.tile(asked, paths),
                counts[np.concatenate(rows)],
            )
        labels = pd.DataFrame({"trajectory": path, "time": time})
        return pd.concat([labels, pd.DataFrame(counts, columns=list(self._network.species))], axis=1)

    def __repr__(self) -> str:
        readings = sum(stop.reading is not None for stop in self._pass.stops)
        return f"<SmoothedProcess of {len(self._network.species)} species, given {readings} readings>"

    def _message_at(self, time: float) -> Message | None:
        stops, messages = self._pass.stops, self._pass.messages
        last = bisect_right([stop.time for stop in stops], time) - 1
        if stops[last].time == time or last == len(stops) - 1:
            return messages[last]
        later = stops[last + 1]
        between = _stops_at(self._pass.engine, stops[last], [time, later.time], later.reading)
        return backward_pass(self._pass.engine, between, messages[last + 1])[1]

    def _pieces(self, end: float) -> Iterator[_Piece]:
        """Pieces of time up to `end`, in order, inside which no rate switches and nothing is read."""
        engine, stops, messages = self._pass.engine, self._pass.stops, self._pass.messages
        intervals = [
            (a, b.time, b.reading, message)
            for (a, b), message in zip(pairwise(stops), messages[1:], strict=True)
        ]
        if end > stops[-1].time:
            intervals.append((stops[-1], end, None, None))
        for first, until, reading, message in intervals:
            if first.time >= end:
                return
            switches = self._network.switches_between(first.time, until)
            cuts = _stops_at(engine, first, [*switches, until], reading)
            for (a, b), after in zip(pairwise(cuts), backward_pass(engine, cuts, message)[1:], strict=True):
                yield from self._resolved(a, b.time, reading, after, _MOST_HALVINGS)

    def _resolved(
        self, start: Stop, end: float, guide: Reading | None, message: Message | None, halvings: int
    ) -> Iterator[_Piece]:
        """One piece, or its halves if a polynomial cannot follow β over it."""
        engine = self._pass.engine
        stops = _stops_at(engine, start, [*_times_at(_NODES[1:-1], start.time, end), end], guide)
        messages = backward_pass(engine, stops, message)
        piece = _Piece(self._network, self._rule, start, end, messages, stops[-1].reading)
        roughness = max(piece.roughness(engine, stops[node], node) for node in (0, _MIDDLE))
        if roughness <= _INTERPOLATION_TOL * self._tol:
            yield piece
        elif halvings:
            middle = stops[_MIDDLE]
            yield from self._resolved(start, middle.time, guide, messages[_MIDDLE], halvings - 1)
            yield from self._resolved(middle, end, guide, message, halvings - 1)
        else:
            raise SolverError(
                f"The smoothed propensities near time {end:g} are too rough to draw paths. Lower tol."
            )


@dataclass(frozen=True)
class _Piece:
    """A stretch of time with the backward messages at its nodes. Positions in it run from -1 to 1."""

    network: ReactionNetwork
    rule: Jumps
    start: Stop
    end: float
    messages: list[Message | None]
    reading: Reading | None  # at its end

    def roughness(self, engine: Engine, stop: Stop, node: int) -> float:
        """The error of interpolating β and the exit rate, on average over the states likely at a node."""
        message = self.messages[node]
        likely = stop.filtered if message is None else engine.combine(stop.filtered, message)
        states = likely.draw_states(32, np.random.default_rng(0))
        logs = self._log_beta(states)
        beta = np.exp(np.minimum(logs - logs[node], 300.0))
        exits = self._exit_rates(states) * (self.end - self.start.time)
        return float(
            sum(np.abs(_TO_SERIES[-1] @ v).mean() + np.abs(_TO_SERIES[-2] @ v).mean() for v in (beta, exits))
        )

    def cross(self, states: np.ndarray, rng: np.random.Generator, jumps: list[_Moves]) -> np.ndarray:
        """Carry paths to the end of the piece, adding their jumps to `jumps`."""
        ends, waiting = states.copy(), np.arange(len(states))
        # The interpolation's error can strand a rare path in a state that the readings rule out.
        for _ in range(_MOST_REDRAWS):
            reached, tried = self._attempt(states[waiting], rng)
            arrived = self._log_beta(reached)[-1] > -np.inf
            jumps += [(waiting[p[arrived[p]]], t[arrived[p]], x[arrived[p]]) for p, t, x in tried]
            ends[waiting] = reached
            if not len(waiting := waiting[~arrived]):
                after = self._reset(ends)
                moved = np.flatnonzero((after != ends).any(axis=1))
                jumps.append((moved, np.full(len(moved), self.end), after[moved]))
                return after
        raise SolverError(
            f"Some paths found no way to the reading after time {self.start.time:g}. Lower tol."
        )

    def _attempt(self, states: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, list[_Moves]]:
        states, jumps = states.copy(), []
        paths, positions = np.arange(len(states)), np.full(len(states), -1.0)
        while len(paths):
            positions = self._next_jumps(states[paths], positions, rng)
            paths, positions = paths[positions < 1], positions[positions < 1]
            if not len(paths):
                break
            landed, moved = self._fire(states[paths], positions, rng)
            paths, positions, states[paths[moved]] = paths[moved], positions[moved], landed[moved]
            jumps.append((paths, _times_at(positions, self.start.time, self.end), landed[moved]))
        return states, jumps

    def _next_jumps(self, states: np.ndarray, positions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Where each path jumps next, or 1 if it stays to the end."""
        distinct, rows = np.unique(states, axis=0, return_inverse=True)
        values = _scaled(self._log_beta(distinct), axis=0)[:, rows]
        beta = _TO_SERIES @ values
        hazard = chebyshev.chebint(
            _TO_SERIES @ self._exit_rates(distinct), scl=(self.end - self.start.time) / 2
        )
        hazard = hazard[:, rows]
        spent = chebyshev.chebval(positions, hazard, tensor=False)

        def staying(position: np.ndarray) -> np.ndarray:
            decay = np.exp(spent - chebyshev.chebval(position, hazard, tensor=False))
            return decay * chebyshev.chebval(position, beta, tensor=False)

        level = staying(positions) * rng.random(len(states))
        low, high = positions, np.ones(len(states))
        stays = (values[-1] > 0) & (staying(high) >= level)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            still = staying(middle) > level
            low, high = np.where(still, middle, low), np.where(still, high, middle)
        return np.where(stays, 1.0, (low + high) / 2)

    def _fire(
        self, states: np.ndarray, positions: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The states after a reaction each, and whether there was one to fire."""
        distinct, rows = np.unique(states, axis=0, return_inverse=True)
        rates = self._rates(distinct)
        landings = _landings(self.network, distinct, rates.max(axis=0))
        logs = self._log_beta(landings.reshape(-1, states.shape[1])).reshape(rates.shape)
        beta = _scaled(np.where(rates.max(axis=0) > 0, logs, -np.inf), axis=(0, 2))
        interpolation = chebyshev.chebvander(positions, len(_NODES) - 1) @ _TO_SERIES
        rates_now, beta_now = (
            np.einsum("pn,npr->pr", interpolation, v[:, rows]).clip(min=0) for v in (rates, beta)
        )
        cumulative = np.cumsum(rates_now * beta_now, axis=1)
        reactions = (cumulative > rng.random((len(states), 1)) * cumulative[:, -1:]).argmax(axis=1)
        return landings[rows, reactions], cumulative[:, -1] > 0

    def _log_beta(self, states: np.ndarray) -> np.ndarray:
        """log β at the nodes (rows), the last just before the events and the reading at the end."""
        at_end = self._reset(states)
        nodes = [*((message, states) for message in self.messages[:-1]), (self.messages[-1], at_end)]
        logs = np.array(
            [np.zeros(len(x)) if message is None else message.log_values(x) for message, x in nodes]
        )
        counts = dict(zip(self.network.species, at_end.T, strict=True))
        logs[-1] += sum(factor.log(counts) for factor in (self.reading.factors if self.reading else ()))
        if self.messages[0] is not None:  # a path that has left the box explains no reading
            logs[-1, self.rule.outside(states) | self.rule.outside(at_end)] = -np.inf
        return logs

    def _rates(self, states: np.ndarray) -> np.ndarray:
        """The network's propensities: nodes × states × reactions."""
        inside = np.nextafter([self.start.time, self.end], [self.end, self.start.time])
        times = _times_at(_NODES, self.start.time, self.end).clip(*inside)
        rates = np.array([self.network.propensity_values(states, time) for time in times.tolist()])
        return _allowed(self.rule, states, rates)

    def _exit_rates(self, states: np.ndarray) -> np.ndarray:
        return self._rates(states).sum(axis=2)

    def _reset(self, states: np.ndarray) -> np.ndarray:
        return next((reset.apply(states) for reset in self.network.resets if reset.time == self.end), states)


def _stops_at(engine: Engine, start: Stop, times: list[float], guide: Reading | None) -> list[Stop]:
    """A forward solve from a stop through `times`, towards a reading that is not weighed in."""
    stops = [Stop(None, None, start.onward, 0.0)]
    for time in times:
        interval = engine.forward(stops[-1].filtered, time, guide)
        stops.append(Stop(interval, guide if guide and guide.time == time else None, interval.end, 0.0))
    return stops


def _allowed(rule: Jumps, states: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The rates (... × states × reactions), without the jumps that a reflecting boundary switches off."""
    if not rule.boxed:
        return rates
    firing = rates.max(axis=tuple(range(rates.ndim - 2)), initial=0) > 0
    return rates * rule.targets(states, firing, StateIndex(states[:0]).add)[1]


def _landings(network: ReactionNetwork, states: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The state after each reaction: states × reactions × species. One that cannot fire changes nothing."""
    landings = np.repeat(states[:, None], len(network.changes), axis=1)
    landings[rates > 0] = network.redirect((landings + network.changes)[rates > 0])
    return landings


def _times_at(positions: np.ndarray, start: float, end: float) -> np.ndarray:
    return start + (end - start) * (positions + 1) / 2


def _scaled(logs: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    peak = logs.max(axis=axis, keepdims=True)
    return np.exp(logs - np.where(peak > -np.inf, peak, 0.0))

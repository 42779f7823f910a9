"""The guide toward the next reading.

The reading is stood in for by y = H x(T) + noise of variances R. Under the linear noise approximation,
H x(T) given x(t) is normal with a mean that is linear in x(t) and a covariance C(t), so the reading's
likelihood seen from t is ψ = exp(-|r|² / 2), with the residuals r = (C + R)^(-1/2) (y - E[H x(T) | x(t)]).

A reaction that changes the counts by v has its rate multiplied by 1 + v · ∇ log ψ. That moves the mean
just as conditioning does, and is exact for a Poisson process that must reach a given count. It is the
conditioned hazard of Golightly and Wilkinson (2015), with the approximation's prediction in place of a
straight line. Weights correct for all of it, so a poor guide costs variance and never bias.
"""

import math
from typing import NamedTuple

import numpy as np

from cmeframework.engines.particles.linear_noise import Steps, dot, linearise, multiply
from cmeframework.simulation.lane_program import LaneProgram
from cmeframework.simulation.lanes import put
from cmeframework.simulation.machine import inner_kernel
from cmeframework.tt.compiled import kernel

_FIRST_STEPS = 6  # enough to judge whether a tilt is worth its cost
_MOST_EVEN_STEPS, _MOST_HALVINGS = 24, 16  # these bound the plan's memory; a coarse plan adds no bias
MOST_STEPS = _MOST_EVEN_STEPS + _MOST_HALVINGS
# Of log(E w² / (E w)²), for the weights w that the interval's own noise would give to plain paths.
_WORTH_TILTING, _WORTH_RESAMPLING = 0.35, 3.0
_SURPRISE = 9.0  # a squared distance past which the paths to the reading differ much from the mean
_RELINEARISATIONS = 3  # each goes half the way, so an eighth is left
_LEAST_TILT = 0.3  # over the expected firings: a reaction that the guide forbids fires this often, at most


class Outlook(NamedTuple):
    """What each swarm's particles predict for H x(T), if nothing guides them."""

    starts: np.ndarray  # (swarms, species): their mean now
    spreads: np.ndarray  # and their covariance
    means: np.ndarray  # (swarms, targets)
    variances: np.ndarray
    slopes: np.ndarray  # (swarms, targets, species): of the prediction, in the counts now
    noises: np.ndarray  # (swarms, targets, targets): C now
    firings: np.ndarray


class GuidePlan(NamedTuple):
    """The guide of each swarm, over each of its steps. The first axes are (swarms, steps)."""

    counts: np.ndarray  # of steps
    times: np.ndarray
    tilted: np.ndarray  # of each swarm: the number of residuals in its tilt, which may be 0
    looks: np.ndarray  # and for so many of its steps, ψ is known at their start
    look_offsets: np.ndarray  # there, r = look_offsets - look_weights @ x
    look_weights: np.ndarray
    offsets: np.ndarray  # from here on, as in `Tilt`
    drifts: np.ndarray
    weights: np.ndarray
    gains: np.ndarray
    floors: np.ndarray
    firings: np.ndarray  # expected of a path in the step


@kernel
def look_ahead(
    program: LaneProgram,
    constants: np.ndarray,
    registers: np.ndarray,
    jumps: np.ndarray,
    sums: np.ndarray,
    start: float,
    end: float,
    steps: Steps,
    outlook: Outlook,
) -> None:
    """Fill in the outlook, given its `starts` and `spreads`. `sums` is H."""
    slopes, noises = (
        np.empty((_FIRST_STEPS + 1, *sums.shape)),
        np.empty((_FIRST_STEPS + 1, len(sums), len(sums))),
    )
    product = np.empty(sums.shape)
    for swarm in range(len(constants)):
        _begin(constants[swarm], registers, outlook.starts[swarm], steps, start, end, _FIRST_STEPS)
        linearise(program, registers, jumps[swarm], steps, _FIRST_STEPS, True)
        _carry_back(steps, _FIRST_STEPS, sums, slopes, noises, product)
        multiply(slopes[0], outlook.spreads[swarm], product)
        outlook.firings[swarm] = steps.firings[:_FIRST_STEPS].sum()
        for f in range(len(sums)):
            outlook.means[swarm, f] = dot(sums[f], steps.path[_FIRST_STEPS])
            outlook.variances[swarm, f] = noises[0, f, f] + dot(product[f], slopes[0, f])
            _copy(slopes[0, f], outlook.slopes[swarm, f])
            _copy(noises[0, f], outlook.noises[swarm, f])


@kernel
def make_plan(
    program: LaneProgram,
    constants: np.ndarray,
    registers: np.ndarray,
    jumps: np.ndarray,
    sums: np.ndarray,
    start: float,
    end: float,
    steps: Steps,
    outlook: Outlook,
    targets: np.ndarray,
    widths: np.ndarray,
    plan: GuidePlan,
) -> None:
    """Plan each swarm's way to its `targets` y, whose variances R are `widths`."""
    size, species = sums.shape
    slopes, noises = np.empty((MOST_STEPS + 1, size, species)), np.empty((MOST_STEPS + 1, size, size))
    gaps, product, root = np.empty((MOST_STEPS + 1, size)), np.empty(sums.shape), np.empty((size, size))
    for swarm in range(len(constants)):
        y, width, origin = targets[swarm], widths[swarm], outlook.starts[swarm]
        spoilage, surprise, sharpness = 0.0, 0.0, 0.0
        for f in range(size):
            own, gap = outlook.noises[swarm, f, f], y[f] - outlook.means[swarm, f]
            gaps[0, f], share = gap, own / (width[f] + own)
            distance = gap**2 / (outlook.variances[swarm, f] + width[f])
            spoilage += -math.log1p(-(share**2)) / 2 + (distance + 1) * share / (1 + share)
            surprise, sharpness = surprise + distance, max(sharpness, own / width[f])
        plan.counts[swarm], plan.tilted[swarm], plan.looks[swarm] = 1, 0, math.isfinite(spoilage)
        plan.times[swarm, 0], plan.times[swarm, 1] = start, end
        plan.firings[swarm, 0] = outlook.firings[swarm]
        _factorise(outlook.noises[swarm], outlook.noises[swarm], width, root)
        _whiten(
            root,
            outlook.slopes[swarm],
            gaps[0],
            origin,
            plan.look_weights[swarm, 0],
            plan.look_offsets[swarm, 0],
        )
        if not _WORTH_TILTING < spoilage < math.inf:
            continue

        # Steps cost about as much as a few firings. The last is halved until its noise is below R.
        count = int(min(max(math.sqrt(outlook.firings[swarm]) / 2, 4.0), _MOST_EVEN_STEPS))
        _begin(constants[swarm], registers, origin, steps, start, end, count)
        for _ in range(int(min(math.log2(max(4 * sharpness / count, 1.0)), _MOST_HALVINGS))):
            steps.times[count], steps.times[count + 1] = (steps.times[count - 1] + end) / 2, end
            count += 1
        for round_ in range(1 + _RELINEARISATIONS * (surprise > _SURPRISE)):
            if round_:
                _condition(steps, count, outlook.spreads[swarm], origin, slopes, noises, gaps, width, root)
            linearise(program, registers, jumps[swarm], steps, count, round_ == 0)
            _carry_back(steps, count, sums, slopes, noises, product)
            for f in range(size):
                rest = y[f]
                for k in range(count, -1, -1):
                    gaps[k, f] = rest - dot(slopes[k, f], steps.path[k])
                    rest -= dot(slopes[k, f], steps.shifts[k - 1]) if k else 0.0
        _write_plan(plan, swarm, steps, count, jumps[swarm, 0], slopes, noises, gaps, width, product, root)
        plan.looks[swarm] = count if spoilage > _WORTH_RESAMPLING else 1
        _temper_looks(plan, swarm, steps, count)


@inner_kernel
def _temper_looks(plan: GuidePlan, swarm: int, steps: Steps, count: int) -> None:
    """Counts have longer tails than a normal law: a tilt by 1 + g gains log(1 + g) for a firing, not g.

    Unless ψ is flattened by that ratio, resampling toward an outlier keeps only the foremost particle.
    """
    true, normal = 1e-300, 1e-300
    for k in range((count + 1) // 2):  # later, the gap of a path that is only partly conditioned takes over
        for r in range(plan.gains.shape[2]):
            g = 0.0
            for f in range(plan.gains.shape[3]):
                residual = plan.offsets[swarm, k, f] - dot(plan.weights[swarm, k, f], steps.path[k])
                g += plan.gains[swarm, k, r, f] * residual
            true += steps.firings[k, r] * g * (math.log1p(g) if g > 0 else g)
            normal += steps.firings[k, r] * g**2
    factor = math.sqrt(true / normal)
    for k in range(count):
        for f in range(plan.gains.shape[3]):
            plan.look_offsets[swarm, k, f] *= factor
            for i in range(plan.look_weights.shape[3]):
                plan.look_weights[swarm, k, f, i] *= factor


@inner_kernel
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@inner_kernel
def _begin(
    constants: np.ndarray,
    registers: np.ndarray,
    mean: np.ndarray,
    steps: Steps,
    start: float,
    end: float,
    count: int,
) -> None:
    for k in range(len(constants)):
        put(registers, k, constants[k])
    for k in range(count + 1):
        steps.times[k] = end - (end - start) * (count - k) / count if k else start
    _copy(mean, steps.path[0])


@inner_kernel
def _carry_back(
    steps: Steps, count: int, sums: np.ndarray, slopes: np.ndarray, noises: np.ndarray, product: np.ndarray
) -> None:
    """At each time: the slopes of the prediction in the counts, and C."""
    for f in range(len(sums)):
        _copy(sums[f], slopes[count, f])
        for g in range(len(sums)):
            noises[count, f, g] = 0.0
    for k in range(count - 1, -1, -1):
        multiply(slopes[k + 1], steps.maps[k], slopes[k])
        multiply(slopes[k + 1], steps.noises[k], product)
        for f in range(len(sums)):
            for g in range(len(sums)):
                noises[k, f, g] = noises[k + 1, f, g] + dot(product[f], slopes[k + 1, g])


@inner_kernel
def _factorise(first: np.ndarray, second: np.ndarray, width: np.ndarray, root: np.ndarray) -> None:
    """Cholesky's factor of the mean of two covariances, plus R."""
    for f in range(len(width)):
        for g in range(f + 1):
            rest = (first[f, g] + second[f, g]) / 2
            for h in range(g):
                rest -= root[f, h] * root[g, h]
            root[f, g] = rest / root[g, g] if g < f else math.sqrt(max(rest, 0.0) + width[f])


@inner_kernel
def _whiten(
    root: np.ndarray,
    slopes: np.ndarray,
    gaps: np.ndarray,
    about: np.ndarray,
    weights: np.ndarray,
    offsets: np.ndarray,
) -> None:
    """Write root⁻¹ (gaps - slopes @ (x - about)) as offsets - weights @ x."""
    for f in range(len(gaps)):
        offsets[f] = (gaps[f] + dot(slopes[f], about)) / root[f, f]
        for g in range(f):
            offsets[f] -= root[f, g] * offsets[g] / root[f, f]
        for i in range(len(about)):
            weights[f, i] = slopes[f, i] / root[f, f]
            for g in range(f):
                weights[f, i] -= root[f, g] * weights[g, i] / root[f, f]


@inner_kernel
def _condition(
    steps: Steps,
    count: int,
    spread: np.ndarray,
    origin: np.ndarray,
    slopes: np.ndarray,
    noises: np.ndarray,
    gaps: np.ndarray,
    width: np.ndarray,
    root: np.ndarray,
) -> None:
    """Move the path halfway to the mean given the reading. Uses up `gaps` and `noises`."""
    size, species = slopes.shape[1:]
    pull, total, mean, push, moved = gaps[0], noises[0], steps.work[0, 0], steps.work[1, 0], steps.work[2, 0]
    for f in range(size):
        pull[f] += dot(slopes[0, f], steps.path[0]) - dot(slopes[0, f], origin)
        for i in range(species):
            for g in range(size):
                total[f, g] += slopes[0, g, i] * dot(spread[i], slopes[0, f])
    _factorise(total, total, width, root)
    for f in range(size):
        pull[f] = (pull[f] - dot(root[f, :f], pull)) / root[f, f]
    for f in range(size - 1, -1, -1):
        pull[f] /= root[f, f]
        for g in range(f):
            pull[g] -= root[f, g] * pull[f]
    for k in range(count + 1):
        for i in range(species):
            push[i] = 0.0
            for f in range(size):
                push[i] += slopes[k, f, i] * pull[f]
        for i in range(species):
            if k:
                moved[i] = (
                    dot(steps.maps[k - 1, i], mean)
                    + steps.shifts[k - 1, i]
                    + dot(steps.noises[k - 1, i], push)
                )
            else:
                moved[i] = origin[i] + dot(spread[i], push)
        for i in range(species):
            mean[i], steps.path[k, i] = moved[i], (steps.path[k, i] + max(moved[i], 0.0)) / 2


@inner_kernel
def _write_plan(
    plan: GuidePlan,
    swarm: int,
    steps: Steps,
    count: int,
    changes: np.ndarray,
    slopes: np.ndarray,
    noises: np.ndarray,
    gaps: np.ndarray,
    width: np.ndarray,
    middle: np.ndarray,
    root: np.ndarray,
) -> None:
    """Within a step, the slopes and C are those of its middle, and the path and its gap move evenly."""
    size, species = middle.shape
    plan.counts[swarm], plan.tilted[swarm] = count, size
    _copy(steps.times[: count + 1], plan.times[swarm])
    for k in range(count):
        _factorise(noises[k], noises[k], width, root)
        _whiten(
            root, slopes[k], gaps[k], steps.path[k], plan.look_weights[swarm, k], plan.look_offsets[swarm, k]
        )
        _factorise(noises[k], noises[k + 1], width, root)
        for f in range(size):
            for i in range(species):
                middle[f, i] = (slopes[k, f, i] + slopes[k + 1, f, i]) / 2
        weights, offsets, drifts = plan.weights[swarm, k], plan.offsets[swarm, k], plan.drifts[swarm, k]
        _whiten(root, middle, gaps[k], steps.path[k], weights, offsets)
        _whiten(root, middle, gaps[k + 1], steps.path[k + 1], weights, drifts)
        for f in range(size):
            drifts[f] = (drifts[f] - offsets[f]) / (steps.times[k + 1] - steps.times[k])
            if not math.isfinite(drifts[f]):
                plan.tilted[swarm] = 0
        plan.firings[swarm, k] = 0.0
        for r in range(len(changes)):
            plan.firings[swarm, k] += steps.firings[k, r]
            plan.floors[swarm, k, r] = _LEAST_TILT / (1 + min(count * steps.firings[k, r], 1e8))
            for f in range(size):
                plan.gains[swarm, k, r, f] = dot(weights[f], changes[r])

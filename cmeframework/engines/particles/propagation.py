"""The compiled loop of the filter: swarms of weighted particles, taken through the steps of a plan."""

import math
from typing import NamedTuple

import numpy as np

from cmeframework.engines.particles.guide import GuidePlan
from cmeframework.simulation.assembler import NOW
from cmeframework.simulation.lane_program import LaneProgram
from cmeframework.simulation.lane_walk import CULPRIT, FINISHED, LOG_WEIGHT, Block, Tilt, walk
from cmeframework.simulation.lanes import WIDTH, get, put, uniforms
from cmeframework.simulation.machine import inner_kernel
from cmeframework.tt.compiled import kernel

_EVEN_ENOUGH = 0.7  # an effective share of the particles above which resampling adds more noise than it saves
_DEFENSIVE = 0.1  # this share is resampled without regard to the guide, which bounds the weights
# No path is suspected of exploding before this many firings in a step, nor this many times the expected.
_LEAST_PATIENCE, _PATIENCE = 2.0**14, 30.0
_EXPLOSIVE = 1e9  # firings; a mean that is expected to need more has exploded itself


class Particles(NamedTuple):
    """Independent swarms. The mean weight of each estimates the likelihood of what it has been weighed by."""

    counts: np.ndarray  # (swarms, species, particles), as doubles
    log_weights: np.ndarray  # (swarms, particles)
    origins: np.ndarray  # (swarms, particles): labels that pass to the descendants
    streams: np.ndarray  # (swarms, 4, lanes)
    work: np.ndarray  # the steps that each swarm has made, as a mean over its blocks
    status: np.ndarray  # of its last walk. After a fault its first particle holds the counts at fault
    fault_times: np.ndarray


@kernel
def propagate(
    program: LaneProgram,
    constants: np.ndarray,
    block: Block,
    particles: Particles,
    plan: GuidePlan,
    start: float,
    until: float,
    max_work: float,
) -> None:
    """Take each swarm from `start` to `until`, unless it meets a fault or has done `max_work`."""
    size = particles.log_weights.shape[1]
    scratch, picks = np.empty((3, size)), np.empty(size, dtype=np.int64)
    for swarm in range(len(constants)):
        for k in range(constants.shape[1]):
            put(block.registers, k, constants[swarm, k])
        for step in range(plan.counts[swarm]):
            begin, end = max(plan.times[swarm, step], start), min(plan.times[swarm, step + 1], until)
            if begin >= end or particles.status[swarm] != FINISHED:
                continue
            if begin == plan.times[swarm, step] and (step == 0 or step < plan.looks[swarm]):
                looks = plan.look_offsets.shape[2] if plan.looks[swarm] else 0
                offsets, weights = plan.look_offsets[swarm, step, :looks], plan.look_weights[swarm, step]
                _resample(particles, swarm, offsets, weights, scratch, picks)
            tilt = Tilt(
                plan.times[swarm, step],
                plan.offsets[swarm, step, : plan.tilted[swarm]],
                plan.drifts[swarm, step],
                plan.weights[swarm, step],
                plan.gains[swarm, step],
                plan.floors[swarm, step],
            )
            expected = plan.firings[swarm, step] if plan.firings[swarm, step] < _EXPLOSIVE else 0.0
            patience = max(_PATIENCE * expected, _LEAST_PATIENCE)
            _walk_blocks(program, block, tilt, particles, swarm, begin, end, patience, max_work)


@inner_kernel
def _walk_blocks(
    program: LaneProgram,
    block: Block,
    tilt: Tilt,
    particles: Particles,
    swarm: int,
    begin: float,
    end: float,
    patience: float,
    max_work: float,
) -> None:
    counts, log_weights, streams = (
        particles.counts[swarm],
        particles.log_weights[swarm],
        particles.streams[swarm],
    )
    blocks = len(log_weights) // WIDTH
    for index in range(blocks):
        for species in range(program.species):
            put(block.registers, species, get(counts, species * blocks + index))
        put(block.rows, LOG_WEIGHT, get(log_weights, index))
        most_steps = (max_work - particles.work[swarm]) * blocks
        status, steps = walk(program, block, tilt, streams, begin, end, patience, most_steps)
        particles.work[swarm] += steps / blocks
        for species in range(program.species):
            put(counts, species * blocks + index, get(block.registers, species))
        put(log_weights, index, get(block.rows, LOG_WEIGHT))
        if status != FINISHED:
            particles.status[swarm] = status
            for lane in range(WIDTH):
                if block.rows[CULPRIT, lane]:
                    particles.fault_times[swarm] = max(block.registers[program.species + NOW, lane], begin)
                    for species in range(program.species):
                        counts[species, 0] = block.registers[species, lane]
            return


@inner_kernel
def _resample(
    particles: Particles,
    swarm: int,
    offsets: np.ndarray,
    weights: np.ndarray,
    scratch: np.ndarray,
    picks: np.ndarray,
) -> None:
    """Systematic resampling by weight × ψ, if that is uneven. The new weights undo the part that ψ played."""
    counts, log_weights = particles.counts[swarm], particles.log_weights[swarm]
    size, plain, chances, spare = len(picks), scratch[0], scratch[1], scratch[2]
    for i in range(size):
        chances[i] = log_weights[i]
    for f in range(len(offsets)):
        for i in range(size):
            spare[i] = offsets[f]
        for species in range(len(counts)):
            for i in range(size):
                spare[i] -= weights[f, species] * counts[species, i]
        for i in range(size):
            chances[i] -= spare[i] ** 2 / 2
    if not math.isfinite(_normalise(chances, chances)):
        return
    squares = 0.0
    for i in range(size):
        squares += chances[i] ** 2
    if squares * size * _EVEN_ENOUGH < 1:
        return
    _normalise(log_weights, plain)
    put(spare, 0, uniforms(particles.streams[swarm], 0)[0])
    level, filled, last = spare[0], 0, 0
    for i in range(size):
        chance = (1 - _DEFENSIVE) * chances[i] + _DEFENSIVE * plain[i]
        level -= size * chance
        if level < 0 and filled < size:
            chances[i], last = log_weights[i] - math.log(size * chance), i
        while level < 0 and filled < size:
            picks[filled], filled, level = i, filled + 1, level + 1
    for i in range(size):
        picks[i] = picks[i] if i < filled else last  # round-off may leave the last place open
        log_weights[i] = chances[picks[i]]
    for species in range(len(counts)):
        for i in range(size):
            spare[i] = counts[species, picks[i]]
        for i in range(size):
            counts[species, i] = spare[i]
    for i in range(size):
        picks[i] = particles.origins[swarm, picks[i]]
    for i in range(size):
        particles.origins[swarm, i] = picks[i]


@inner_kernel
def _normalise(logs: np.ndarray, shares: np.ndarray) -> float:
    """Write the shares that the logarithms stand for, and return the logarithm of their sum."""
    top, total = -math.inf, 0.0
    for i in range(len(logs)):
        top = max(top, logs[i])
    for i in range(len(logs)):
        shares[i] = math.exp(logs[i] - top)
        total += shares[i]
    for i in range(len(logs)):
        shares[i] /= total
    return top + math.log(total)

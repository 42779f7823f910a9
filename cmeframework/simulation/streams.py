"""Random numbers for compiled loops. A stream is a tuple of four words, which needs no memory."""

import math
from typing import Any, TypeAlias

import numpy as np

from cmeframework.simulation.machine import inner_kernel

Stream: TypeAlias = tuple[Any, Any, Any, Any]

_LAYERS = 256
_TAIL_START = 7.69711747013105  # the value for which that many layers of equal area close at the top


def _layer_edges() -> np.ndarray:
    """The widths of the layers of equal area that cover exp(-x), from the base with the tail upwards."""
    area = (_TAIL_START + 1) * math.exp(-_TAIL_START)
    edges = [_TAIL_START + 1, _TAIL_START]
    while len(edges) < _LAYERS:
        edges.append(-math.log(math.exp(-edges[-1]) + area / edges[-1]))
    return np.array([*edges, 0.0])


_EDGES = _layer_edges()
_HEIGHTS = np.exp(-_EDGES)


def new_streams(count: int, rng: np.random.Generator) -> np.ndarray:
    """Independent streams, a row each. The first rows do not depend on `count`."""
    return rng.integers(1, 2**64, size=(count, 4), dtype=np.uint64)


@inner_kernel
def load(words: np.ndarray) -> Stream:
    return words[0], words[1], words[2], words[3]


@inner_kernel
def _word(stream: Stream) -> tuple[Stream, Any]:
    """One step of xoshiro256+ (Blackman and Vigna, 2021). Its lowest bits are weak, and are not used."""
    a, b, c, d = stream
    word = a + d
    c, d = c ^ a, d ^ b
    return (a ^ d, b ^ c, c ^ (b << np.uint64(17)), (d << np.uint64(45)) | (d >> np.uint64(19))), word


@inner_kernel
def _fraction(word: Any) -> float:
    return (np.int64(word >> np.uint64(12)) + 0.5) * 2.0**-52


@inner_kernel(forceinline=True)
def uniform(stream: Stream) -> tuple[Stream, float]:
    """The stream's next state, and a number strictly between 0 and 1."""
    stream, word = _word(stream)
    return stream, _fraction(word)


@inner_kernel(forceinline=True)
def exponential(stream: Stream) -> tuple[Stream, float]:
    """The stream's next state, and an exponential number of mean 1 (Marsaglia and Tsang's ziggurat, 2000)."""
    skipped = 0.0
    while True:
        stream, word = _word(stream)
        layer = np.int64((word >> np.uint64(4)) & np.uint64(_LAYERS - 1))
        value = _fraction(word) * _EDGES[layer]
        if value < _EDGES[layer + 1]:
            return stream, skipped + value
        if layer == 0:
            skipped += _TAIL_START  # the tail is the same law, moved
        else:
            stream, height = uniform(stream)
            if _HEIGHTS[layer] + height * (_HEIGHTS[layer + 1] - _HEIGHTS[layer]) < math.exp(-value):
                return stream, skipped + value


@inner_kernel
def burst_size(stream: Stream, mean: float, is_geometric: bool) -> tuple[Stream, float]:
    """The stream's next state, and a geometric or Poisson number of 0 or more with a positive mean."""
    if is_geometric:
        stream, level = exponential(stream)
        return stream, np.floor(level / math.log1p(1 / mean))
    mode = np.floor(mean)
    peak = math.exp(mode * math.log(mean) - mean - math.lgamma(mode + 1))
    while True:  # inversion outwards from the mode; again if round-off leaves some of the level over
        stream, level = uniform(stream)
        above, below, distance = peak, peak, 0
        if (level := level - peak) < 0:
            return stream, mode
        while above > 0:
            distance += 1
            above *= mean / (mode + distance)
            below *= max(mode - distance + 1, 0) / mean
            if (level := level - above) < 0:
                return stream, mode + distance
            if (level := level - below) < 0:
                return stream, mode - distance

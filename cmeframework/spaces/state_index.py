"""A growing list of distinct states, with a hash table to find them."""

from __future__ import annotations

import numpy as np

from cmeframework.tt.compiled import kernel

ABSENT = -1


class StateIndex:
    """Numbers rows of counts in the order in which they are first added."""

    def __init__(self, states: np.ndarray) -> None:
        self._rows = np.empty((0, states.shape[1]), dtype=np.int64)
        self._slots = np.full(1, ABSENT, dtype=np.int32)
        self._size = 0
        self._reserve(len(states))
        self.add(states)

    def __len__(self) -> int:
        return self._size

    @property
    def states(self) -> np.ndarray:
        return self._rows[: self._size]

    def add(
        self, states: np.ndarray, shifts: np.ndarray | None = None, wanted: np.ndarray | None = None
    ) -> np.ndarray:
        """Like `find`, but states that are new get the next numbers. Negative counts stay `ABSENT`."""
        return self._locate(states, shifts, wanted, insert=True)

    def find(
        self, states: np.ndarray, shifts: np.ndarray | None = None, wanted: np.ndarray | None = None
    ) -> np.ndarray:
        """The number of each state, or `ABSENT`.

        With `shifts`, a matrix: the number of each state plus each shift, wherever `wanted` is true.
        """
        return self._locate(states, shifts, wanted, insert=False)

    def _locate(
        self, states: np.ndarray, shifts: np.ndarray | None, wanted: np.ndarray | None, insert: bool
    ) -> np.ndarray:
        if shifts is None:
            return self._locate(states, np.zeros((1, states.shape[1])), None, insert)[:, 0]
        # One layout for all arrays, so that the kernel is compiled once.
        states, shifts = (np.require(rows, np.int64, ["C", "W"]) for rows in (states, shifts))
        numbers = np.zeros((len(states), len(shifts)), dtype=np.int32)
        if wanted is not None:
            numbers -= ~wanted
        done = 0
        while done < len(states):
            if insert:
                self._reserve(self._size + len(shifts))
            self._size, done = _locate(
                self._slots, self._rows, self._size, states, shifts, numbers, done, insert
            )
        return numbers

    def _reserve(self, size: int) -> None:
        if size <= len(self._rows):
            return
        known, capacity = self.states, 1 << max(size - 1, 255).bit_length()
        self._rows = np.empty((capacity, known.shape[1]), dtype=np.int64)
        self._slots = np.full(2 * capacity, ABSENT, dtype=np.int32)
        self._size = 0
        self.add(known)


def merged(states: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of `states`, and the sum of the weights of each."""
    index = StateIndex(states[:0])
    numbers = index.add(states)
    return index.states.copy(), np.bincount(numbers, weights, minlength=len(index))


@kernel
def _locate(
    slots: np.ndarray,
    rows: np.ndarray,
    size: int,
    states: np.ndarray,
    shifts: np.ndarray,
    numbers: np.ndarray,
    first: int,
    insert: bool,
) -> tuple[int, int]:
    """Fill the entries of `numbers` that are not yet `ABSENT`. Stops early when `rows` is full."""
    mask, width = np.uint64(len(slots) - 1), states.shape[1]
    for i in range(first, len(states)):
        if insert and size + len(shifts) > len(rows):
            return size, i
        for j in range(len(shifts)):
            if numbers[i, j] == ABSENT:
                continue
            code, signs = np.uint64(0), 0
            for k in range(width):
                count = states[i, k] + shifts[j, k]
                signs |= count
                code = (code + np.uint64(count)) * np.uint64(0x9E3779B97F4A7C15)
                code ^= code >> np.uint64(32)
            number = ABSENT
            while signs >= 0:
                number = slots[code & mask]
                if number == ABSENT:
                    if insert:
                        for k in range(width):
                            rows[size, k] = states[i, k] + shifts[j, k]
                        slots[code & mask] = number = size
                        size += 1
                    break
                difference = 0
                for k in range(width):
                    difference |= rows[np.uint32(number), k] - states[i, k] - shifts[j, k]
                if difference == 0:
                    break
                code += np.uint64(1)
            numbers[i, j] = number
    return size, len(states)

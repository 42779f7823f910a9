"""A range cut into blocks, which threads share. The cuts are the same for any number of threads."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import Any


class Blocks:
    """Runs kernels whose last two arguments are the ends of a block."""

    def __init__(self, cuts: Sequence[int], threads: int = 1) -> None:
        blocks = list(pairwise(cuts))
        count = min(threads, len(blocks))
        self._own, *self._shared = (
            blocks[k * len(blocks) // count : (k + 1) * len(blocks) // count] for k in range(count)
        )

    def run(self, kernel: Callable[..., Any], *arguments: Any) -> list[Any]:
        """The kernel's result for each block, in their order."""
        if not self._shared:
            return _run(kernel, arguments, self._own)
        pool = _pool(os.getpid())
        futures = [pool.submit(_run, kernel, arguments, blocks) for blocks in self._shared]
        return _run(kernel, arguments, self._own) + [x for future in futures for x in future.result()]

    def sums(self, kernel: Callable[..., Any], *arguments: Any) -> list[float]:
        """For a kernel that returns several numbers: the sum of each."""
        return [sum(parts) for parts in zip(*self.run(kernel, *arguments), strict=True)]


def _run(kernel: Callable[..., Any], arguments: Sequence[Any], blocks: list[tuple[int, int]]) -> list[Any]:
    return [kernel(*arguments, *block) for block in blocks]


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Kept, since starting a thread takes as long as a product. A forked process needs its own."""
    return ThreadPoolExecutor()

"""Large sets of states as tiles of four neighbours, on which the generator is a vectorised stencil."""

from functools import cache

FINEST_IMPLICIT_LOSS = 1e-11  # the error of implicit steps is absolute, and drowns in round-off below this


class NoTiles(Exception):
    """These states cannot be tiled, and stay on a list."""


@cache
def compiles() -> bool:
    """Whether the hand-written SIMD works here. If not, lists of states and their plain kernels serve."""
    try:
        from cmeframework.engines.sparse.tiled.simd import passes_trial

        return passes_trial()
    except Exception:  # numba and LLVM fail in many ways
        return False

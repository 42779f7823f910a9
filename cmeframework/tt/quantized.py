"""Quantized tensor trains (QTT): each mode is split into one small mode for each digit of its index."""

from collections.abc import Collection, Sequence
from math import prod
from typing import TypeVar

import numpy as np

from cmeframework.errors import ModelError
from cmeframework.tt.cores import merge_cores, split_core
from cmeframework.tt.train import TensorTrain, TTOperator

Tensor = TypeVar("Tensor", TensorTrain, TTOperator)

_EXACT = 1e-14  # round-off


def digit_sizes(size: int, pad: bool = False) -> tuple[int, ...]:
    """The modes that one of `size` is split into: its prime factors, or with `pad` enough twos."""
    if pad and size > 1:
        return (2,) * (int(size) - 1).bit_length()
    factors, prime = [], 2
    while prime * prime <= size:
        if size % prime:
            prime += 1
        else:
            factors.append(prime)
            size //= prime
    return (*factors, size)


def quantize(
    tensor: Tensor, tol: float = _EXACT, *, modes: Collection[int] | None = None, pad: bool = False
) -> Tensor:
    """Split modes into their digits, the most significant first.

    Parameters
    ----------
    tensor
        A train or a square operator, with modes of any size.
    tol
        The relative error allowed.
    modes
        The positions of the modes to split; by default all.
    pad
        Extend each of them with zeros to a power of two, so that a prime size splits too.
    """
    if isinstance(tensor, TTOperator) and tensor.shape != tensor.input_shape:
        raise ModelError(
            f"Only square operators can be quantized, not {tensor.shape} by {tensor.input_shape}."
        )
    cores = []
    for k, core in enumerate(tensor.cores):
        cores += _split(core, digit_sizes(core.shape[1], pad)) if modes is None or k in modes else [core]
    return type(tensor)(cores).round(tol)[0]


def _split(core: np.ndarray, digits: tuple[int, ...]) -> list[np.ndarray]:
    axes = core.ndim - 2  # an operator's core has two mode axes, whose digits are paired
    core = np.pad(core, [(0, 0), *[(0, prod(digits) - core.shape[1])] * axes, (0, 0)])
    # The slices of a bond may differ in scale by many orders, and the small ones must keep their digits.
    rows = np.abs(core).max(axis=tuple(range(1, core.ndim)), keepdims=True)
    core = core / np.where(rows > 0, rows, 1)
    columns = np.abs(core).max(axis=tuple(range(core.ndim - 1)))
    core = core / np.where(columns > 0, columns, 1)

    paired = 1 + np.arange(axes * len(digits)).reshape(axes, -1).T.ravel()
    block = core.reshape(len(core), *digits * axes, -1).transpose(0, *paired, -1)
    parts = split_core(block.reshape(len(core), *(digit**axes for digit in digits), -1), _EXACT)
    parts = [part.reshape(len(part), *[digit] * axes, -1) for part, digit in zip(parts, digits, strict=True)]
    parts[0] = parts[0] * rows
    parts[-1] = parts[-1] * columns
    return parts


def unquantize(tensor: Tensor, shape: Sequence[int]) -> Tensor:
    """Merge digits back into modes of the sizes in `shape`, and drop any padding."""
    remaining = list(tensor.cores)
    cores = []
    for size in shape:
        group: list[np.ndarray] = []
        while remaining and (not group or prod(core.shape[1] for core in group) < size):
            group.append(remaining.pop(0))
        if not group or prod(core.shape[1] for core in group) not in (
            size,
            prod(digit_sizes(size, pad=True)),
        ):
            break
        cores.append(_merge(group, size))
    if remaining or len(cores) < len(shape):
        raise ModelError(f"Modes {tensor.shape} are not the digits of modes {tuple(shape)}.")
    return type(tensor)(cores)


def _merge(group: Sequence[np.ndarray], size: int) -> np.ndarray:
    axes = group[0].ndim - 2
    padded = prod(core.shape[1] for core in group)
    unpaired = 1 + np.arange(axes * len(group)).reshape(-1, axes).T.ravel()
    block = merge_cores(group).transpose(0, *unpaired, -1)
    return block.reshape(len(block), *[padded] * axes, -1)[:, *[slice(size)] * axes]

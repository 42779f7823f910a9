"""The logarithm of a monomolecular network's generating function, as a sum that can be differentiated.

It is Σ w F(a x + b y), with x = z₁ - 1 and y = z₂ - 1. There is a term for each source of bursts and each
node of the integral over time, one for all single molecules, and one for each species present at the start.
F(u) is u / (1 - u) for geometric bursts, exp(u) - 1 for Poisson ones, u for single molecules, and log(1 + u)
at the start. See `generating.function` for the formula.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from cmeframework.simulation.machine import inner_kernel
from cmeframework.tt.compiled import kernel

_SINGLE, _GEOMETRIC, _POISSON, _AT_START = range(4)  # as `Monomolecular` numbers its sources
_RULE_DEPTH = 18.0  # Gauss's rule on a span errs by about exp(-this)
_EARLIEST = 1e-3  # the most that u changes within the first span, which one node serves
_LIFETIMES = 60.0  # of all species in turn, after which a law is stationary to round-off
_SPENT = 1e-14  # a burst whose mean has fallen to this adds nothing

_gauss_rule = cache(np.polynomial.legendre.leggauss)


def exponent_terms(
    generators: np.ndarray, sources: np.ndarray, start: np.ndarray, time: float, read: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Each term's kind, and its w, a and b (point, term, 3). All points take the first one's nodes."""
    rates, means = sources.T[:2]
    species, kinds = sources[0].T[2:].astype(int)
    end = time if time < np.inf else _LIFETIMES * (1 / np.abs(generators[0].diagonal())).sum()
    reach = end * np.abs(generators[0]).max() * (1 + means[:, 0].max()) / _EARLIEST
    doublings = math.ceil(math.log2(max(reach, 1.0)))
    # The larger a burst, the more abruptly it ends, and the nearer the integrand's poles are to the real
    # axis.
    sharpness = np.log(2 + 2 * means[:, 0]) * np.where(kinds == _POISSON, np.sqrt(1 + means[:, 0] / 2), 1)
    angle = math.atan(math.pi / 2 / sharpness.max())
    places, shares = _gauss_rule(math.ceil(_RULE_DEPTH / 2 / math.asinh(8**0.5 * angle)))
    span = end / 2.0**doublings
    weights = span * np.append(1, np.outer(2.0 ** np.arange(doublings), shares / 2))
    fates = _fates(generators, span, (places + 3) / 2, doublings, np.array([read[0], read[-1]]))

    terms = np.empty((len(generators), len(kinds), len(weights), 3))
    terms[..., 0] = rates.T[:, :, None] * weights
    terms[..., 1:] = means.T[:, :, None, None] * fates[:, species, :-1]
    single = np.ones((len(generators), 1, 3))
    single[:, 0, 1:] = (terms[..., :1] * terms[..., 1:])[:, kinds == _SINGLE].sum(axis=(1, 2))
    is_kept = (kinds != _SINGLE)[:, None] & (terms[0, :, :, 1:].max(axis=2) > _SPENT)
    present = np.flatnonzero(start * (time < np.inf))
    at_start = np.empty((len(generators), len(present), 3))
    at_start[..., 0], at_start[..., 1:] = start[present], fates[:, present, -1]
    all_kinds = [_SINGLE, *kinds[np.nonzero(is_kept)[0]], *[_AT_START] * len(present)]
    return np.array(all_kinds), np.concatenate([single, terms[:, is_kept], at_start], axis=1)


@kernel
def _fates(
    generators: np.ndarray, span: float, places: np.ndarray, doublings: int, read: np.ndarray
) -> np.ndarray:
    """(point, species, node, 2): the chances to be of the species read, at each node and then at the end."""
    size, nodes = generators.shape[1], len(places) * doublings + 2
    fates, (change, step, product) = np.empty((len(generators), size, nodes, 2)), np.empty((3, size, size))
    for point in range(len(generators)):
        for k in range(-1, len(places) + 1):
            # exp(Q s) - I, which keeps its digits while it is small.
            step[:] = generators[point] * (span * (0.5 if k < 0 else places[k] if k < len(places) else 1.0))
            change[:] = step
            for order in range(5, 1, -1):
                _multiply_add(step, change, 1 / order, step, 1.0, product)
                change, product = product, change
            for doubling in range(1 if k < 0 else doublings + (k == len(places))):
                node = 0 if k < 0 else nodes - 1 if k == len(places) else 1 + doubling * len(places) + k
                for i in range(size):
                    for side in range(2):
                        fates[point, i, node, side] = change[i, read[side]] + (i == read[side])
                _multiply_add(change, change, 1.0, change, 2.0, product)
                change, product = product, change
    return fates


@inner_kernel
def _multiply_add(
    left: np.ndarray, right: np.ndarray, factor: float, added: np.ndarray, times: float, result: np.ndarray
) -> None:
    for i in range(len(left)):
        for k in range(len(left)):
            total = 0.0
            for j in range(len(left)):
                total += left[i, j] * right[j, k]
            result[i, k] = factor * total + times * added[i, k]


@kernel(fastmath={"reassoc", "contract"})
def exponent(kinds: np.ndarray, terms: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The sum, at each pair of an x and a y."""
    logs, y_real, y_imag = np.empty((len(x), len(y)), dtype=np.complex128), y.real.copy(), y.imag.copy()
    real, imag = np.empty(len(y)), np.empty(len(y))
    for row in range(len(x)):
        real[:], imag[:] = 0.0, 0.0
        for term in range(len(kinds)):
            w, offset, b = terms[term, 0], terms[term, 1] * x[row], terms[term, 2]
            if kinds[term] == _GEOMETRIC:  # in real numbers, which the compiler can vectorise
                for k in range(len(y)):
                    p, q = offset.real + b * y_real[k], offset.imag + b * y_imag[k]
                    share = w / ((1 - p) ** 2 + q * q)
                    real[k] += share * (p - p * p - q * q)
                    imag[k] += share * q
                continue
            for k in range(len(y)):
                value = _function(kinds[term], offset + b * y[k])[0]
                real[k] += w * value.real
                imag[k] += w * value.imag
        for k in range(len(y)):
            logs[row, k] = complex(real[k], imag[k])
    return logs


@kernel(fastmath={"reassoc", "contract"})
def exponent_slopes(
    kinds: np.ndarray, terms: np.ndarray, x: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The derivatives of the real part of Σ weights × the exponent, in each term's w, a and b."""
    slopes, y_real, y_imag = np.zeros(terms.shape), y.real.copy(), y.imag.copy()
    for row in range(len(x)):
        c_real, c_imag = weights[row].real.copy(), weights[row].imag.copy()
        for term in range(len(kinds)):
            w, offset, b = terms[term, 0], terms[term, 1] * x[row], terms[term, 2]
            in_w = in_real = in_imag = in_b = 0.0
            if kinds[term] == _GEOMETRIC:
                for k in range(len(y)):
                    p, q = offset.real + b * y_real[k], offset.imag + b * y_imag[k]
                    share = 1 / ((1 - p) ** 2 + q * q)
                    r, s = share * (1 - p), share * q  # 1 / (1 - u), whose square is the slope
                    in_w += share * (c_real[k] * (p - p * p - q * q) - c_imag[k] * q)
                    e, f = c_real[k] * r - c_imag[k] * s, c_real[k] * s + c_imag[k] * r
                    e, f = e * r - f * s, e * s + f * r
                    in_real, in_imag, in_b = in_real + e, in_imag + f, in_b + (e * y_real[k] - f * y_imag[k])
            else:
                for k in range(len(y)):
                    value, slope = _function(kinds[term], offset + b * y[k])
                    slope *= weights[row, k]
                    in_w += (weights[row, k] * value).real
                    in_real, in_imag, in_b = (
                        in_real + slope.real,
                        in_imag + slope.imag,
                        in_b + (slope * y[k]).real,
                    )
            slopes[term, 0] += in_w
            slopes[term, 1] += w * (in_real * x[row].real - in_imag * x[row].imag)
            slopes[term, 2] += w * in_b
    return slopes


@inner_kernel
def _function(kind: int, u: complex) -> tuple[complex, complex]:
    """F and its derivative, for any kind but geometric bursts."""
    if kind == _POISSON:
        rise, half = math.expm1(u.real), math.sin(u.imag / 2)
        value = complex(rise * math.cos(u.imag) - 2 * half * half, (1 + rise) * math.sin(u.imag))
        return value, 1 + value
    if kind == _AT_START:
        square = max((1 + u.real) ** 2 + u.imag**2, 1e-300)
        return complex(math.log(square) / 2, math.atan2(u.imag, 1 + u.real)), (1 + u.conjugate()) / square
    return u, 1 + 0j

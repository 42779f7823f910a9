"""What the field does by hand, each written for its one model. They share no code with the package."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import integrate, optimize, sparse, special, stats
from scipy.sparse.linalg import spsolve


def telegraph_estimate(counts: np.ndarray, ranges: np.ndarray) -> tuple[np.ndarray, float]:
    """The maximum of the beta-Poisson likelihood and its height, by 50-node quadrature and L-BFGS.

    This is the method of txburst (Larsson et al., 2019), but it weighs each distinct count only once.
    """
    values, cells = np.unique(counts, return_counts=True)

    def cost(logs: np.ndarray) -> float:
        kon, koff, ksyn = np.exp(logs)
        with np.errstate(all="ignore"):
            nodes, weights = special.roots_jacobi(50, koff - 1, kon - 1)
            law = stats.poisson.pmf(values[:, None], ksyn * (nodes + 1) / 2) @ (weights / weights.sum())
        return float(-cells @ np.log(np.fmax(law, 1e-300)))

    start = np.log(np.clip([1, 1, 2 * counts.mean()], *ranges.T))
    found = optimize.minimize(cost, start, method="L-BFGS-B", bounds=np.log(ranges))
    return np.exp(found.x), -found.fun


def bursts_likelihood(cells: pd.DataFrame, b: float, beta: float, gamma: float) -> float:
    """By the generating function (Singh and Bokes, 2012) on 256 × 128 counts, with 200 nodes in time."""
    u = np.exp(-2j * np.pi * np.fft.fftfreq(256))[:, None] - 1
    s = np.exp(-2j * np.pi * np.fft.rfftfreq(128)) - 1
    nodes, weights = special.roots_legendre(200)
    end, total = 20 / min(beta, gamma), np.zeros((len(u), len(s)), dtype=complex)
    for time, weight in zip(end * (nodes + 1) / 2, end * weights / 2, strict=True):
        spliced = beta / (beta - gamma) * (np.exp(-gamma * time) - np.exp(-beta * time))
        total += weight / (1 - b * np.exp(-beta * time) * u - b * spliced * s) - weight
    law = np.fft.irfft2(np.exp(total))
    return float(np.log(law[cells["U"].to_numpy(int), cells["S"].to_numpy(int)]).sum())


def _switch(source: int, target: int, phases: int, levels: int) -> Any:
    jump = sparse.coo_array(([1.0, -1.0], ([target, source], [source, source])), (phases, phases))
    return sparse.kron(sparse.eye_array(levels), jump)


def _transcripts(births: list[float], decay: float, levels: int) -> Any:
    counts = np.arange(levels, dtype=float)
    up = sparse.diags_array([np.ones(levels - 1), -1.0 * (counts < levels - 1)], offsets=[-1, 0])
    down = sparse.diags_array([counts[1:], -counts], offsets=[1, 0])
    return sparse.kron(up, np.diag(births)) + decay * sparse.kron(down, np.eye(len(births)))


def _from_rest(
    fixed: Any, varying: Any, rate: Callable[[float], float], times: np.ndarray, **options: Any
) -> np.ndarray:
    """The laws (states × times) under the generator fixed + rate(t) × varying, from its stationary one."""
    fixed, varying = fixed.tocsr(), varying.tocsr()
    resting = (fixed + rate(0) * varying).tocsc()
    start = np.append(1, spsolve(resting[1:, 1:], -resting[1:, [0]].toarray().ravel()))
    if options["method"] == "BDF":
        options["jac"] = lambda t, _: fixed + rate(t) * varying
    laws = [start / start.sum()]
    for span in zip([0, *times], times, strict=False):  # DOP853 interpolates poorly at its limit of stability
        solved = integrate.solve_ivp(
            lambda t, p: fixed @ p + rate(t) * (varying @ p), span, laws[-1], **options
        )
        laws.append(solved.y[:, -1])
    return np.column_stack(laws[1:])


def stl1_likelihood(cells: pd.DataFrame, values: Mapping[str, float], rtol: float = 1e-8) -> float:
    """By scipy's BDF with a sparse Jacobian, on 4 × 260 states."""
    levels, times = 260, np.unique(cells["time"])

    def k21(time: float) -> float:
        s = max(time - values["t0"], 0)
        x = -np.expm1(-0.00414 * s) * np.exp(-0.426 * s)
        return max(0, values["k21o"] * (1 - values["k21i"] * 9.3e9 * (x / (1 + x / 6.4e-4)) ** 3.1))

    fixed = _transcripts([values[f"kr{k}"] for k in (1, 2, 3, 4)], values["dr"], levels)
    for a, b in ((1, 2), (2, 3), (3, 2), (3, 4), (4, 3)):
        fixed += values[f"k{a}{b}"] * _switch(a - 1, b - 1, 4, levels)
    laws = _from_rest(fixed, _switch(1, 0, 4, levels), k21, times, method="BDF", rtol=rtol, atol=1e-6 * rtol)
    laws = laws.reshape(levels, 4, -1).sum(axis=1)
    return float(np.log(laws[cells["mRNA"], np.searchsorted(times, cells["time"])]).sum())


def hog1_likelihood(table: pd.DataFrame, values: Mapping[str, float], levels: int = 400) -> float:
    """By scipy's DOP853, on 2 × 400 states for each experiment."""
    fixed = _transcripts([0.0, values["kr"]], values["g"], levels) + values["koff"] * _switch(1, 0, 2, levels)
    total = 0.0
    for k, rows in table.groupby("experiment"):
        times = np.unique(rows["time"])

        def kon(time: float, a: float = values[f"a{k}"], r: float = values[f"r{k}"]) -> float:
            return values["kon"] * (1 + a * time * np.exp(-r * time))

        laws = _from_rest(fixed, _switch(0, 1, 2, levels), kon, times, method="DOP853", rtol=1e-8, atol=1e-16)
        laws = laws.reshape(levels, 2, -1).sum(axis=1)
        total += rows["cells"] @ np.log(laws[rows["rna"], np.searchsorted(times, rows["time"])])
    return float(total)

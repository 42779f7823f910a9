"""The flu job by the particle MCMC of the package `particles`, on the baseline's compiled Gillespie loop.

`particles` needs an older numpy than cmeframework, so this runs as a script in an environment of its own:

    python -m benchmarks.outbreaks.peer_particles flu1978.csv

It prints the CPU seconds for each effective draw.
"""

import sys
import time

import numpy as np
from numba import njit
from particles import distributions, mcmc, state_space_models

from benchmarks.outbreaks.bootstrap import PARTICLES, advance_sir
from benchmarks.outbreaks.chains import seconds_per_draw

_STEPS = 3000
_RNG = np.random.default_rng(0)


@njit
def _advanced(states: np.ndarray, beta: float, gamma: float, rng: np.random.Generator) -> np.ndarray:
    states = states.copy()
    for state in states:
        advance_sir(state, beta / 763, gamma, 1.0, rng)
    return states


class _Day(distributions.ProbDist):
    dim, dtype = 2, "int64"

    def __init__(self, states: np.ndarray | None, beta: float, gamma: float) -> None:
        self._states, self._rates = states, (beta, gamma)

    def rvs(self, size: int | None = None) -> np.ndarray:
        return _advanced(
            np.tile([762, 1], (size, 1)) if self._states is None else self._states, *self._rates, _RNG
        )


class _Flu(state_space_models.StateSpaceModel):
    def PX0(self) -> _Day:
        return self.PX(0, None)

    def PX(self, t: int, xp: np.ndarray | None) -> _Day:
        return _Day(xp, np.exp(self.beta), np.exp(self.gamma))

    def PY(self, t: int, xp: np.ndarray, x: np.ndarray) -> distributions.ProbDist:
        return distributions.Poisson(x[:, 1] + 1e-12)


def main(path: str) -> None:
    data = np.genfromtxt(path, delimiter=",", names=True)["in_bed"]
    ranges = {"beta": (0.5, 5), "gamma": (0.1, 2)}
    prior = distributions.StructDist({name: distributions.Uniform(*np.log(x)) for name, x in ranges.items()})
    start = np.array([(0.6, -0.7)], dtype=prior.dtype)
    _Day(None, 1.0, 1.0).rvs(1)
    np.random.seed(0)  # noqa: NPY002 - `particles` draws from there
    began = time.process_time()
    sampler = mcmc.PMMH(
        ssm_cls=_Flu,
        prior=prior,
        data=data,
        Nx=PARTICLES["flu"],
        niter=_STEPS,
        theta0=start,
        rw_cov=0.003 * np.eye(2),
    )
    sampler.run()
    print(seconds_per_draw(time.process_time() - began, [sampler.chain.theta[name] for name in ranges]))


if __name__ == "__main__":
    main(sys.argv[1])

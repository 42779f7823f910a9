"""The flu job by the particle MCMC of `pypomp`, on exact paths. It runs as `peer_particles` does."""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from pypomp.proposals import MVNDiagRW
from pypomp.types import CovarDict, ObservationDict, ParamDict, RNGKey, StateDict, StepSizeFloat, TimeFloat

from benchmarks.outbreaks.chains import seconds_per_draw

_STEPS, _PARTICLES = 500, 150


# pypomp matches arguments by their annotations, and takes that of a result for one more.
def _start(theta_: ParamDict, t0: TimeFloat, key: RNGKey, covars: CovarDict):
    return {"S": 762.0, "I": 1.0}


def _day(X_: StateDict, theta_: ParamDict, t: TimeFloat, dt: StepSizeFloat, key: RNGKey, covars: CovarDict):
    def fire(state: tuple) -> tuple:
        s, i, left, key = state
        key, own = jax.random.split(key)
        wait, level = jax.random.uniform(own, (2,))
        infection = jnp.exp(theta_["beta"]) / 763 * s * i
        total = infection + jnp.exp(theta_["gamma"]) * i
        left += jnp.log(wait) / total
        infects = level * total < infection
        return s - (left > 0) * infects, i + (left > 0) * (2.0 * infects - 1), left, key

    first = (*(jnp.float32(x) for x in (X_["S"], X_["I"], dt)), key)
    s, i, *_ = jax.lax.while_loop(lambda state: (state[2] > 0) & (state[1] > 0), fire, first)
    return {"S": s, "I": i}


def _weight(Y_: ObservationDict, X_: StateDict, theta_: ParamDict, t: TimeFloat, covars: CovarDict):
    return jax.scipy.stats.poisson.logpmf(Y_["in_bed"], X_["I"] + 1e-12)


def main(path: str) -> None:
    readings = pd.read_csv(path, index_col="time")[["in_bed"]].astype(float)
    mode = pypomp.PompParameters({"beta": 0.6, "gamma": -0.7})
    model = pypomp.Pomp(
        ys=readings,
        theta=mode,
        statenames=["S", "I"],
        t0=0.0,
        rinit=_start,
        rproc=_day,
        dmeas=_weight,
        nstep=1,
    )
    steps = MVNDiagRW({"beta": 0.1, "gamma": 0.07})
    began = time.process_time()  # compilation is a few seconds of it
    model.pmcmc(_PARTICLES, _STEPS, steps, key=jax.random.key(0), theta=mode)
    seconds, traces = time.process_time() - began, model.results_history[-1].traces()
    print(seconds_per_draw(seconds, [np.asarray(traces[name]) for name in ("beta", "gamma")]))


if __name__ == "__main__":
    main(sys.argv[1])

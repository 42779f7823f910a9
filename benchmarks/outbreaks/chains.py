"""What the peers' Markov chains are worth."""

import numpy as np

WARM_UP = 50  # steps; the chains start at the posterior's mode


def seconds_per_draw(seconds: float, chains: list[np.ndarray]) -> float:
    """For each effective draw of the slowest parameter, by autocorrelations up to the first negative one."""
    waits = []
    for chain in chains:
        centred = chain[WARM_UP:] - chain[WARM_UP:].mean()
        correlations = np.correlate(centred, centred, "full")[len(centred) - 1 :]
        waits.append(2 * correlations[: np.argmax(correlations < 0)].sum() / correlations[0] - 1)
    return seconds / len(chains[0]) * max(waits)

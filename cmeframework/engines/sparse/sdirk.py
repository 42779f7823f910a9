"""The L-stable implicit method of order 4 of Hairer and Wanner (Solving ODEs II, table IV.6.5)."""

import numpy as np

GAMMA, NODES = 0.25, np.array([1 / 4, 3 / 4, 11 / 20, 1 / 2, 1.0])
TABLEAU = np.array(
    [
        [1 / 4, 0, 0, 0, 0],
        [1 / 2, 1 / 4, 0, 0, 0],
        [17 / 50, -1 / 25, 1 / 4, 0, 0],
        [371 / 1360, -137 / 2720, 15 / 544, 1 / 4, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
    ]
)
STAGES = len(NODES)
SLOPE_ERROR_WEIGHTS = np.array([-3 / 16, -27 / 32, 25 / 32, 0, 1 / 4])
# Both act on the stages' differences from the law, so that no slope need be kept.
KNOWN_WEIGHTS = np.ascontiguousarray(np.tril(-GAMMA * np.linalg.inv(TABLEAU), -1))
ERROR_WEIGHTS = SLOPE_ERROR_WEIGHTS @ np.linalg.inv(TABLEAU)

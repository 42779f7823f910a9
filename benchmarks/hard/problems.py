"""Reading and solving a hard network. Run as a script, it times whichever `cmeframework` is on the path.

It therefore imports nothing else of the project, and uses only what the first release has.
"""

from __future__ import annotations

import json
import sys
import time
from pathlib import Path
from typing import Any

import cmeframework as cme


def read(path: Path) -> tuple[cme.ReactionNetwork, float | None]:
    """The network, and the time that is asked for; None for the stationary law."""
    text = json.loads(path.read_text())
    reactions = [cme.Reaction(equation, propensity=law) for equation, law in text["reactions"]]
    return cme.ReactionNetwork(text["species"], {}, reactions), text["time"]


def solve(network: cme.ReactionNetwork, until: float | None, **settings: Any) -> tuple[Any, str]:
    """The distribution, and what made it."""
    integrator = cme.TimeIntegrator(cme.StateSpace(network), **settings)
    if until is None:
        law = integrator.stationary()
        return law, "sparse" if hasattr(law, "states") else "tt"
    solution = integrator.solve([until])
    products = f", {solution.stats['iterations'].sum():,.0f} products" if solution.engine == "sparse" else ""
    return solution.at(until), solution.engine + products


def warm_up() -> None:
    """Load the kernels of large solves, on toys unlike any of the problems."""
    for exchange, until in ((1.0, 4.0), (1e4, 0.3), (1.0, None)):
        rates = {"0 -> A": 8.0, "A -> B": exchange, "B -> A": exchange, "B -> C": 1.0, "C -> 0": 1.0}
        reactions = [cme.Reaction(equation, rate=rate) for equation, rate in rates.items()]
        network = cme.ReactionNetwork(dict.fromkeys("ABC", 8), {}, reactions)
        solve(network, until, engine="sparse", tol=1e-3, threads=1)[0].mean()


if __name__ == "__main__":
    problem = read(Path(sys.argv[1]))
    toy = cme.ReactionNetwork({"A": 0}, {}, [cme.Reaction("0 -> A", rate=1), cme.Reaction("A -> 0", rate=1)])
    solve(toy, problem[1] and 1.0)
    start = time.process_time()
    found, ran = solve(*problem, tol=float(sys.argv[2]), threads=1)
    print(json.dumps({"seconds": time.process_time() - start, "ran": ran, "error": found.error.total}))

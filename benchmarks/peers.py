"""Other tools on the same problems: scipy's `expm_multiply`, and the simulators rebop and GillesPy2."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

from cmeframework.model import Reaction, ReactionNetwork
from cmeframework.model.formula import evaluate, formula_text, number, substitute
from cmeframework.solve.simulation import sample_paths

Run = Callable[[], Sequence[float]]


def smallest_box(states: np.ndarray, probabilities: np.ndarray, error: float) -> np.ndarray:
    """The box of the states above `error` times the peak. No smaller one can reach that error."""
    return states[probabilities > error * probabilities.max()].max(axis=0) + 1


def solve_on_box(
    network: ReactionNetwork, box: Sequence[int], time: float, reflecting: bool = False
) -> np.ndarray:
    """A finite state projection as one writes it by hand: a sparse matrix on a box, and `expm_multiply`."""
    states = np.indices(box).reshape(len(box), -1).T
    rates = network.propensity_values(states)
    stays = np.column_stack([(states + change < box).all(axis=1) for change in network.changes])
    generator = sparse.diags_array(-(rates * stays if reflecting else rates).sum(axis=1), format="csr")
    for change, rate in zip(network.changes, (rates * stays).T, strict=True):
        (sources,) = np.nonzero(rate)
        targets = np.ravel_multi_index((states[sources] + change).T, box)
        generator += sparse.csr_array((rate[sources], (targets, sources)), shape=generator.shape)
    start = np.zeros(box)
    start[tuple(network.initial_counts.values())] = 1
    return expm_multiply(time * generator, start.ravel()).reshape(box)


def _laws(network: ReactionNetwork) -> list[tuple[Reaction, float | str]]:
    """Each reaction with its rate constant, which peers handle fastest, or else its formula."""
    values = {name: number(value) for name, value in network.parameters.items()}
    ones = {**network.parameters, **dict.fromkeys(network.species, 1)}
    return [
        (reaction, float(evaluate(propensity, ones)))
        if reaction.rate is not None and max(reaction.reactants.values(), default=1) == 1
        else (reaction, formula_text(substitute(propensity, values)))
        for reaction, propensity in zip(network.reactions, network.propensities, strict=True)
    ]


def prepare_ours(network: ReactionNetwork, time: float) -> Run:
    """Like the two below, this gives a function that draws one path and returns its last counts.

    Any compiling is done beforehand.
    """
    sample_paths(network, [0])
    return lambda: sample_paths(network, [time], seed=1, threads=1).counts[0, 0]


def prepare_rebop(network: ReactionNetwork, time: float, sparse: bool) -> Run:
    import rebop

    model = rebop.Gillespie()
    for reaction, law in _laws(network):
        sides = (
            [name for name, n in side.items() for _ in range(n)]
            for side in (reaction.reactants, reaction.products)
        )
        model.add_reaction(law, *sides)
    start = dict(network.initial_counts)
    return lambda: [counts[-1] for counts in model.run(start, time, 1, rng=1, sparse=sparse).values()]


def prepare_gillespy2(network: ReactionNetwork, time: float) -> Run:
    import gillespy2

    model = gillespy2.Model()
    model.add_species(
        [gillespy2.Species(name, count, mode="discrete") for name, count in network.initial_counts.items()]
    )
    for index, (reaction, law) in enumerate(_laws(network)):
        if isinstance(law, str):
            kinetics = {"propensity_function": f"1.0 * {law}"}  # or C++ would divide whole numbers
        else:
            kinetics = {"rate": model.add_parameter(gillespy2.Parameter(f"rate{index}", law))}
        model.add_reaction(
            gillespy2.Reaction(
                f"reaction{index}", dict(reaction.reactants), dict(reaction.products), **kinetics
            )
        )
    model.timespan(np.array([0, time]))
    solver = gillespy2.SSACSolver(model)
    return lambda: solver.run(seed=1).to_array()[0][-1, 1:]

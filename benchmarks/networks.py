"""The networks of the paper, and those that test size and stiffness."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from cmeframework.model import Reaction, ReactionNetwork


def _mass_action(species: Mapping[str, int], rates: Mapping[str, float]) -> ReactionNetwork:
    """A network from its equations and their rates, which are named c1, c2, ... in order."""
    names = [f"c{k + 1}" for k in range(len(rates))]
    return ReactionNetwork(
        species=species,
        parameters=dict(zip(names, rates.values(), strict=True)),
        reactions=[Reaction(equation, rate=name) for equation, name in zip(rates, names, strict=True)],
    )


def gene() -> ReactionNetwork:
    return _mass_action(
        {"mRNA": 2, "Protein": 4},
        {"mRNA -> 0": 0.002, "mRNA -> mRNA + Protein": 0.015, "0 -> mRNA": 0.1, "Protein -> 0": 0.01},
    )


def three_stage() -> ReactionNetwork:
    return _mass_action(
        {"G": 1, "M": 0, "P": 0, "Gb": 0},
        {
            "G -> G + M": 4.0,
            "M -> M + P": 10.0,
            "M -> 0": 1.0,
            "G + P -> Gb": 0.2,
            "Gb -> G + P": 0.6,
            "P -> 0": 1.0,
        },
    )


def seir(exposed: int = 4) -> ReactionNetwork:
    return _mass_action(
        {"S": 50, "E": exposed, "I": 0, "R": 0},
        {
            "S + I -> E + I": 0.1,
            "E -> I": 0.5,
            "I -> S": 1.0,
            "S -> 0": 0.01,
            "E -> 0": 0.01,
            "I -> R": 0.01,
            "0 -> S": 0.4,
        },
    )


def seiqr() -> ReactionNetwork:
    return _mass_action(
        {"S": 90, "E": 0, "I": 4, "Q": 0, "R": 0},
        {
            "S + I -> E + I": 0.04,
            "E -> I": 0.4,
            "I -> Q": 0.4,
            "I -> 0": 0.004,
            "I -> R": 0.12,
            "Q -> R": 0.8765,
            "I -> S": 0.01,
            "Q -> S": 0.01,
            "0 -> S": 0.01,
        },
    )


def eyam() -> ReactionNetwork:
    return ReactionNetwork(
        species={"S": 254, "I": 7, "R": 0},
        parameters={"beta": 0.02, "alpha": 3.0},
        reactions=[Reaction("S + I -> 2 I", rate="beta"), Reaction("I -> R", rate="alpha")],
    )


def cascade(length: int = 20, shuffled: bool = False) -> ReactionNetwork:
    """A signalling cascade: each species drives the making of the next, with saturation."""
    names = [f"S{k + 1}" for k in range(length)]
    reactions = [Reaction("0 -> S1", rate=0.7)]
    reactions += [Reaction(f"0 -> {made}", propensity=f"{by} / (5 + {by})") for by, made in pairwise(names)]
    reactions += [Reaction(f"{name} -> 0", rate=0.07) for name in names]
    listed = np.random.default_rng(0).permutation(names).tolist() if shuffled else names
    return ReactionNetwork(species=dict.fromkeys(listed, 0), parameters={}, reactions=reactions)


def hopping_chain(sites: int = 16, molecules: int = 30) -> ReactionNetwork:
    """Molecules that start at one end of a chain, and hop to either neighbour at rate 1."""
    names = [f"X{k + 1}" for k in range(sites)]
    hops = [f"{a} -> {b}" for pair in pairwise(names) for a, b in (pair, pair[::-1])]
    return ReactionNetwork(
        species=dict.fromkeys(names, 0) | {"X1": molecules},
        parameters={},
        reactions=[Reaction(hop, rate=1.0) for hop in hops],
    )


def stiff_pair(exchange: float) -> ReactionNetwork:
    """Slow birth and death around an exchange between A and B."""
    return _mass_action(
        {"A": 0, "B": 0}, {"0 -> A": 10.0, "A -> B": exchange, "B -> A": exchange, "B -> 0": 0.1}
    )


def dusp1() -> ReactionNetwork:
    """Two gene copies, switched on by a pulse of hormone, at the maximum-likelihood rates."""
    return ReactionNetwork(
        species={"G": 0, "rna_nuclear": 0},
        parameters={"kon": 0.002298, "koff": 0.1844, "kr": 3.657, "gr": 0.005011, "c": 2.175, "r1": 0.05309},
        reactions=[
            Reaction("0 -> G", propensity="kon * (1 + c * time * exp(-r1 * time)) * (2 - G)"),
            Reaction("G -> 0", rate="koff"),
            Reaction("G -> G + rna_nuclear", rate="kr"),
            Reaction("rna_nuclear -> 0", rate="gr"),
        ],
    )

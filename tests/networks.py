"""Tiny networks, each beside the same chain written for the dense reference."""

import numpy as np
from scipy import stats

import cmeframework as cme
from tests.dense import DenseChain

ENGINES = ("sparse", "tt")


def birth_death(birth=4.0, death=1.0, start=0, **options):
    reactions = [cme.Reaction("0 -> X", rate="b"), cme.Reaction("X -> 0", rate="d")]
    return cme.ReactionNetwork({"X": start}, {"b": birth, "d": death}, reactions, **options)


def dense_birth_death(birth=4.0, death=1.0, size=60, **options):
    return DenseChain([size], [((1,), lambda x, t: birth), ((-1,), lambda x, t: death * x[0])], **options)


def dimers(**options):
    """Protein is made, decays, and binds in pairs. It starts from (3, 0)."""
    reactions = [
        cme.Reaction("0 -> Protein", rate="make"),
        cme.Reaction("Protein -> 0", rate=1.0),
        cme.Reaction("2 Protein -> Dimer", rate="bind"),
        cme.Reaction("Dimer -> 0", rate=1.5),
    ]
    parameters = {"make": 3.0, "bind": 0.4, "sigma": 0.8}
    return cme.ReactionNetwork({"Protein": 3, "Dimer": 0}, parameters, reactions, **options)


def dense_dimers(make=3.0, bind=0.4, sizes=(20, 14), **options):
    reactions = [
        ((1, 0), lambda x, t: make),
        ((-1, 0), lambda x, t: x[0]),
        ((-2, 1), lambda x, t: bind * x[0] * (x[0] - 1) / 2),
        ((0, -1), lambda x, t: 1.5 * x[1]),
    ]
    return DenseChain(sizes, reactions, **options)


def telegraph(on=0.6, off=0.9, make=8.0, decay=1.0):
    reactions = [
        cme.Reaction("Off -> On", rate="on"),
        cme.Reaction("On -> Off", rate="off"),
        cme.Reaction("On -> On + M", rate="make"),
        cme.Reaction("M -> 0", rate="decay"),
    ]
    parameters = {"on": on, "off": off, "make": make, "decay": decay}
    return cme.ReactionNetwork({"Off": 1, "On": 0, "M": 0}, parameters, reactions)


def integrator(network, engine, sizes=None, **options):
    return cme.TimeIntegrator(cme.StateSpace(network, sizes), engine, **options)


def distance(distribution, chain, expected):
    """The sum of absolute differences from a dense vector."""
    return np.abs(distribution.pmf(chain.states) - expected).sum()


class Fluorescence(cme.ObservationModel):
    species = ("Protein", "Dimer")
    parameters = ("sigma",)
    columns = ("gfp",)

    def log_likelihood(self, reading, counts, values):
        return stats.norm.logpdf(reading["gfp"], counts["Protein"] + 2 * counts["Dimer"], values["sigma"])

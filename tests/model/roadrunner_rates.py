"""Reaction rates as libroadrunner, an independent reader of SBML, computes them."""

import pandas as pd
import pytest


def roadrunner_rates(sbml, species, amounts):
    """A row for each row of amounts, a column for each reaction id."""
    simulator = pytest.importorskip("roadrunner").RoadRunner(sbml)
    rows = []
    for row in amounts:
        for name, amount in zip(species, row, strict=True):
            simulator.setValue(name, float(amount))
        rows.append(simulator.getReactionRates())
    return pd.DataFrame(rows, columns=simulator.model.getReactionIds())

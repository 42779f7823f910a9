"""Write the tutorials' models and simulate their data: python tutorials/data/generate.py"""

from pathlib import Path

import numpy as np

import cmeframework as cme

FOLDER = Path(__file__).parent


def toggle_switch() -> None:
    reactions = [
        cme.Reaction("0 -> A", propensity="leak + make_A / (1 + (B / K)^2)", name="synthesis_A"),
        cme.Reaction("0 -> B", propensity="leak + make_B / (1 + (A / K)^2)", name="synthesis_B"),
        cme.Reaction("A -> 0", rate="decay", name="decay_A"),
        cme.Reaction("B -> 0", rate="decay", name="decay_B"),
    ]
    rates = {"make_A": 30, "make_B": 30, "leak": 1, "K": 7, "decay": 1}
    cme.ReactionNetwork({"A": 0, "B": 0}, rates, reactions, name="Toggle switch").to_sbml(
        FOLDER / "toggle.xml"
    )


def switching_gene(on: float, off: float, make: float, decay: float) -> cme.ReactionNetwork:
    reactions = [
        cme.Reaction("Off -> On", rate=on),
        cme.Reaction("On -> Off", rate=off),
        cme.Reaction("On -> On + mRNA", rate=make),
        cme.Reaction("mRNA -> 0", rate=decay),
    ]
    return cme.ReactionNetwork({"Off": 1, "On": 0, "mRNA": 0}, {}, reactions)


def live_cell(rng: np.random.Generator) -> None:
    path = cme.simulate(switching_gene(0.04, 0.06, 2, 0.1), np.arange(0, 150.5, 0.5), seed=rng)
    cme.write_table(path[["time", "On", "mRNA"]], FOLDER / "live_cell_truth.csv")
    frames = path.loc[6::6, ["time", "mRNA"]]
    readings = frames.assign(mRNA=rng.normal(frames["mRNA"], 2).round(1))
    cme.write_table(readings, FOLDER / "live_cell.csv")


def camera(rng: np.random.Generator) -> None:
    reactions = [cme.Reaction("0 -> Protein", rate=8), cme.Reaction("Protein -> 0", rate=0.2)]
    paths = cme.simulate(
        cme.ReactionNetwork({"Protein": 0}, {}, reactions), np.arange(1, 21), paths=4, seed=rng
    )
    signal = 100 * np.tanh(paths["Protein"] / 50) + 2 * rng.standard_t(3, len(paths))
    cme.write_table(paths[["trajectory", "time"]].assign(signal=signal.round(1)), FOLDER / "camera.csv")


def fixed_cells(rng: np.random.Generator) -> None:
    gene, spots = switching_gene(0.6, 1.2, 40, 1), cme.BinomialObservation({"mRNA": 0.7})
    cme.write_table(
        cme.simulate_data(gene, spots, [1, 2, 5], cells=500, seed=rng), FOLDER / "fixed_cells.csv"
    )


if __name__ == "__main__":
    toggle_switch()
    for experiment in (live_cell, camera, fixed_cells):
        experiment(np.random.default_rng(1))

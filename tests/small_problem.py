"""Problem files about molecules that are made at a constant rate, whose answers have closed forms."""

import cmeframework as cme

NOISE = '[noise]\nX = "exact"\n'
PRIORS = '[priors]\nk = { distribution = "gamma", a = 2, scale = 2 }\n'
COUNTS = "time,X\n1,4\n2,7\n4,13\n"
# 13 births in a time of 4 turn the prior into a gamma distribution with this shape and rate.
SHAPE, RATE = 2 + 13, 1 / 2 + 4


def write_problem(folder, text='data = "counts.csv"\n' + NOISE + PRIORS, **files):
    reactions = [cme.Reaction("0 -> X", rate="k * dose"), cme.Reaction("X -> 0", rate="g")]
    cme.ReactionNetwork({"X": 0}, {"k": 3, "dose": 1, "g": 0}, reactions).to_sbml(folder / "birth.xml")
    for name, content in {"counts": COUNTS, **files}.items():
        (folder / f"{name}.csv").write_text(content)
    (folder / "birth.toml").write_text('model = "birth.xml"\n' + text, encoding="utf-8")
    return folder / "birth.toml"

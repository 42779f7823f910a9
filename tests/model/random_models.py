"""Seeded random formulas and networks."""

import numpy as np

from cmeframework import Event, Reaction, ReactionNetwork

FORMS = [
    "({} + {})",
    "({} * {})",
    "({} * {} * {})",
    "({} / (1 + {}))",
    "({})^2",
    "({})^1.5",
    "exp(-{})",
    "abs({} - {})",
    "min({}, {})",
    "floor({} / 3)",
    "ln(1 + {})",
    "piecewise({}, {} > 2, {})",
    "({} <= {})",
    "({} > 1 and not {} == 2)",
]


def random_formula(rng, names, depth=3, forms=FORMS):
    """A formula that is finite and not negative wherever its names are not negative."""
    if depth == 0 or rng.random() < 0.15:
        numbers = [str(rng.integers(1, 5)), repr(rng.random()), repr(10 ** rng.uniform(-12, 1))]
        return str(rng.choice(names if rng.random() < 0.8 else numbers))
    form = rng.choice(forms)
    return form.format(*(random_formula(rng, names, depth - 1, forms) for _ in range(form.count("{}"))))


def random_network(seed):
    rng = np.random.default_rng(seed)
    pool = rng.permutation(
        ["S", "I", "E", "N", "lambda", "gamma", "pi", "cell", "time", "reaction_1", "x_1"]
    ).tolist()
    species, parameters, constant = pool[: rng.integers(1, 5)], pool[4:7], pool[7]
    inputs = [*parameters, constant, "time()", "derived"]

    def side():
        entries = [f"{rng.integers(1, 4)} {name}" for name in rng.choice(species, rng.integers(3))]
        return " + ".join(entries) or "0"

    def reaction():
        if rng.random() < 0.5:
            return Reaction(f"{side()} -> {side()}", rate=random_formula(rng, inputs, 1))
        return Reaction(
            f"{side()} -> {side()}", propensity=random_formula(rng, [*species, *inputs, "total"], 2)
        )

    events = [
        Event("time() >= 2", {parameters[0]: f"2 * {parameters[1]}", species[0]: f"{species[-1]} + 1"}),
        Event(f"time() > {parameters[2]}", {parameters[1]: rng.random()}, name="late", delay=3),
        Event(f"{species[0]} > 30", {species[0]: 4}),
    ]
    return ReactionNetwork(
        {name: int(rng.integers(20)) if rng.random() < 0.8 else "2 * n0" for name in species},
        {"n0": 3} | {name: rng.random() for name in parameters},
        [reaction() for _ in range(rng.integers(1, 6))],
        observables={"total": random_formula(rng, [*species, *parameters], 1)},
        constants={constant: rng.random(), "derived": f"{parameters[0]} / 3"},
        events=[event for event in events if rng.random() < 0.4],
    )

"""Any text is read as a formula or refused with a message, and quickly."""

import math
import random
from contextlib import suppress

import pytest
from pytest import approx

from cmeframework import CMEError, ModelError, Reaction, ReactionNetwork

ATOMS = ("A", "k", "time", "0", "2", "0.5", "1e308", "1e-320", "1e999", "64", "(A - A)", "(0/0)", "(1/0)")
FORMS = (
    *(f"({{}} {sign} {{}})" for sign in ("+", "-", "*", "/", "^", "<", "==", "and")),
    *(f"{name}({{}})" for name in ("-", "!", "floor", "exp", "ln", "sin", "abs", "sqrt", "factorial")),
    *("min({}, {})", "rem({}, {})", "piecewise({}, {})"),
)


def network_of(text):
    return ReactionNetwork({"A": 1}, {"k": 2}, [Reaction("0 -> A", propensity=text)])


@pytest.mark.parametrize(
    "text",
    [
        "(" * 9999 + "A",
        "-" * 5000 + "A",
        "A^" * 5000 + "A",
        "A+" * 600_000 + "A",
        "1<(" * 40 + "A" + ")<2" * 40,
    ],
    ids=["brackets", "signs", "powers", "characters", "nodes"],
)
def test_a_formula_past_a_limit_is_refused(text):
    with pytest.raises(ModelError, match="the limit of"):
        network_of(text)


def test_exact_numbers_past_the_range_of_floats_are_rounded():
    network = network_of("+".join(f"1/{n}" for n in range(1, 1001)))
    stored = ReactionNetwork.from_dict(network.to_dict())
    assert stored.propensity_values([[1]]).item() == approx(math.fsum(1 / n for n in range(1, 1001)))
    huge = ReactionNetwork.from_dict(network_of("*".join(["1e15"] * 30)).to_dict())
    with pytest.raises(ModelError, match="infinite propensity"):
        huge.propensity_values([[1]])


def test_the_least_of_many_lines_switches_only_where_another_takes_over():
    tangents = ", ".join(f"{n * n} + time * {400 - 2 * n}" for n in range(200))
    assert network_of(f"min({tangents})").switch_times == approx([n + 0.5 for n in range(199)])


def test_random_formulas_give_values_or_messages():
    rng, valid = random.Random(0), 0

    def formula(depth):
        return (
            rng.choice(FORMS).format(formula(depth - 1), formula(depth - 1)) if depth else rng.choice(ATOMS)
        )

    for _ in range(150):
        text = formula(rng.randint(1, 3))
        if rng.random() < 0.2:
            cut = rng.randrange(len(text))
            text = text[:cut] + rng.choice(["", ".", "(", "²", "\0", "é", ","]) + text[cut + 1 :]
        with suppress(CMEError):
            network = network_of(text)
            value = network.propensity_values([[3]], 0.7)
            assert ReactionNetwork.from_dict(network.to_dict()).propensity_values([[3]], 0.7) == approx(value)
            valid += 1
    assert valid > 50

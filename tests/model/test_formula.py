import math
import pickle

import numpy as np
import pytest
from pytest import approx

from cmeframework import ModelError
from cmeframework.model.formula import TIME_KEY, evaluate, formula_text, names, parse
from cmeframework.model.formula.separation import separate
from tests.model.random_models import FORMS, random_formula

NAMES = ["A", "B", "C", "k"]
SIGNED_FORMS = [*FORMS, "({} - {})", "(-{})", "(-{} * {})", "(1 / {})", "({} or {})", "exp({} + {})"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2 * x ^ 2", 19),
        ("-x ** 2", -9),
        ("2 ^ x ^ 2", 512),
        ("2 ^ -x * 8", 1),
        ("x / 2 / 3", 0.5),
        ("x - 2 - 1", 0),
        ("1 < x <= 3", 1),
        ("x > 1 and x < 2 or not x == 4", 1),
        ("(x > 1) & (x < 2)", 0),
        ("1e-1 + .5 + 2.", 2.6),
        ("log(x) + log10(100) + log2(8) + sqrt(x)", math.log(3) + 5 + math.sqrt(3)),
        ("time * pi", 2 * math.pi),
        ("floor(49 * x / (49 * x))", 1),
        ("floor(147 / (x + 46))", 3),
        ("9^9^9^9", math.inf),
        ("x / 0", math.inf),
    ],
)
def test_values(text, expected):
    assert evaluate(parse(text), {"x": 3}, time=2) == approx(expected)


def test_declared_names_hide_the_built_in_ones():
    assert names(parse("time * pi * lambda")) == {"lambda"}
    assert evaluate(parse("time * pi * time()", ["time", "pi"]), {"time": 2, "pi": 3}, time=5) == 30


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "the end"),
        ("2 A", "operator"),
        ("A +", "the end"),
        ("(A", r"'\)'"),
        ("A = 1", "=="),
        ("exq(A)", "Did you mean 'exp'"),
        ("exp(A, B)", "takes 1"),
        ("A.real", "operator"),
        ("__import__('os')", "found"),
        ("(" * 5000 + "A" + ")" * 5000, "nested"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_text_is_explained(text, words):
    with pytest.raises(ModelError, match=words):
        parse(text)


def test_evaluation_broadcasts_and_leaves_its_input_alone():
    column = np.array([[1.0], [2.0]])
    assert evaluate(parse("A * B"), {"A": column, "B": [1, 2, 3]}).tolist() == [[1, 2, 3], [2, 4, 6]]
    assert not np.shares_memory(evaluate(parse("A"), {"A": column}), column)


@pytest.mark.parametrize("seed", range(4))
def test_text_pickle_and_separation_keep_the_value(seed):
    rng = np.random.default_rng(seed)
    values = {name: rng.integers(5, size=40) for name in NAMES}
    for _ in range(50):
        expr = parse(random_formula(rng, [*NAMES, "time"], 3, SIGNED_FORMS))
        expected = np.broadcast_to(evaluate(expr, values, 1.5), 40)
        assert pickle.loads(pickle.dumps(expr)) == expr
        np.testing.assert_allclose(
            evaluate(parse(formula_text(expr)), values, 1.5) + np.zeros(40), expected, rtol=1e-12
        )
        total, size = np.zeros(40), np.zeros(40)
        with np.errstate(all="ignore"):
            for term in separate(expr):
                assert sum(map(len, term.factors)) == len({name for key in term.factors for name in key})
                assert all(names(factor) <= set(key) for key, factor in term.factors.items())
                value = term.coefficient * math.prod(evaluate(x, values, 1.5) for x in term.factors.values())
                total, size = total + value, size + abs(value)
            defined = np.isfinite(expected) & (np.isfinite(total) | ("/" not in formula_text(expr)))
            assert (abs(total - expected) <= 1e-11 * size)[defined].all(), formula_text(expr)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("k * A * (A - 1) * B / (5 + B)", [{("A",), ("B",), ("k",)}]),
        ("k * (10 - A - B)", [{("A",), ("k",)}, {("B",), ("k",)}]),
        ("k * A * exp(-time)", [{(TIME_KEY,), ("A",), ("k",)}]),
        ("k * A / (K + A)", [{("A", "K"), ("k",)}]),
        ("(A + B) / (1 + A + B)", [{("A", "B")}]),
        ("exp(-A - B)", [{("A",), ("B",)}]),
        ("k * (A > 1 and B < 3)", [{("A",), ("B",), ("k",)}]),
        ("piecewise(k * A, B > 1, 0)", [{("A",), ("B",), ("k",)}]),
        ("piecewise(k / A, A > B, 0)", [{("A", "B"), ("k",)}]),
        ("0 * A", []),
    ],
)
def test_what_separates(text, expected):
    assert [set(term.factors) for term in separate(parse(text))] == expected


def test_separation_does_not_blow_up():
    assert len(separate(parse("*".join(f"(A{n} + B{n})" for n in range(40))))) <= 128
    assert len(separate(parse("(A + B + C)^60"))) == 1

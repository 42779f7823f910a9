"""The mathematics of SBML."""

import math

import pytest
from pytest import approx

from cmeframework import ModelError, ReactionNetwork
from cmeframework.model.formula import evaluate
from tests.sbml_files import decay, function, load, parameter, rates, reaction, refusal, rule, sbml, species

X = "<ci>x</ci>"


def network_with(formula):
    return load(decay("A", parameter("x", 0.3), parameter("y", constant=False), rule("y", formula)))


CASES = {
    "ln(x)": math.log(0.3),
    f"<apply><log/>{X}</apply>": math.log10(0.3),
    "log(2, x)": math.log2(0.3),
    "floor(log10(x * 0 + 1000))": 3,
    f"<apply><root/>{X}</apply>": math.sqrt(0.3),
    "root(4, x)": 0.3**0.25,
    "root(3, -x)": -(0.3 ** (1 / 3)),
    '<cn type="integer">7</cn>': 7,
    '<cn type="rational">1<sep/>4</cn>': 0.25,
    '<cn type="e-notation">1.1<sep/>-3</cn>': 1.1e-3,
    "7 / 2": 3.5,
    "avogadro": 6.02214179e23,
    "pi * exponentiale": math.pi * math.e,
    "<apply><plus/></apply>": 0,
    "<apply><times/></apply>": 1,
    "<apply><and/></apply>": 1,
    "<apply><or/></apply>": 0,
    "<apply><xor/></apply>": 0,
    f"<apply><plus/>{X * 300}</apply>": 90,
    " + ".join(["3 * x - 2 * x"] * 200): 60,
    "xor(x > 0, x > 0.1, x > 0.2)": 1,
    "-x - 1": -1.3,
    "lt(0, x, 1) + 2 * lt(0, x, 0.2)": 1,
    "x^2 + pow(2, x)": 0.09 + 2**0.3,
    "piecewise(1, x > 0, 2, x > 0.1, 3)": 1,
    "piecewise(ln(-x), x > 1, 3)": 3,
    "exp(x) + abs(-x) + floor(-x) + ceil(x)": math.exp(0.3) + 0.3,
    "factorial(10 * x)": 6,
    "min(x, 1, 2) + max(x, 1, 2)": 2.3,
    "rem(-7, 10 * x)": -1,
    "quotient(-7, 10 * x)": -2,
    "implies(x > 1, false) + 2 * implies(x > 0, false)": 1,
    "(x != 1) + (x == 1) + !(x >= 1) + (x <= 1 || false) + true": 4,
    "sin(x) + 2 * cos(x) + 3 * tan(x)": math.sin(0.3) + 2 * math.cos(0.3) + 3 * math.tan(0.3),
    "sec(x) + 2 * csc(x) + 3 * cot(x)": 1 / math.cos(0.3) + 2 / math.sin(0.3) + 3 / math.tan(0.3),
    "sech(x) + 2 * csch(x) + 3 * coth(x)": 1 / math.cosh(0.3) + 2 / math.sinh(0.3) + 3 / math.tanh(0.3),
    "arcsin(x) + 2 * arccos(x) + 3 * arctan(x)": math.asin(0.3) + 2 * math.acos(0.3) + 3 * math.atan(0.3),
    "arcsec(1/x) + 2 * arccsc(1/x) + 3 * arccot(1/x)": math.acos(0.3)
    + 2 * math.asin(0.3)
    + 3 * math.atan(0.3),
    "arcsinh(x) + 2 * arccosh(1/x) + 3 * arctanh(x)": math.asinh(0.3)
    + 2 * math.acosh(1 / 0.3)
    + 3 * math.atanh(0.3),
    "arccsch(x) + 2 * arcsech(x) + 3 * arccoth(1/x)": math.asinh(1 / 0.3)
    + 2 * math.acosh(1 / 0.3)
    + 3 * math.atanh(0.3),
    "9^9^9 + x": math.inf,
}


@pytest.mark.parametrize("formula", CASES, ids=lambda formula: formula[:40])
def test_value_on_reading_and_after_writing(formula):
    network = network_with(formula)
    for copy in (network, load(network.to_sbml()), ReactionNetwork.from_dict(network.to_dict())):
        assert evaluate(copy.observables["y"], {"x": 0.3}) == approx(CASES[formula], rel=1e-13)


@pytest.mark.parametrize(
    "name", ["S", "I", "E", "N", "O", "Q", "lambda", "gamma", "pi", "not", "and", "exp", "__import__"]
)
def test_any_legal_id_is_an_ordinary_name(name):
    law = f"<apply><times/><pi/><ci>{name}</ci></apply>"
    network = load(sbml(species(name, 2), reaction("r", name, "", law)))
    assert rates(network, 2) == [2 * math.pi]
    assert ReactionNetwork.from_dict(network.to_dict()) == network


def test_a_piecewise_law_without_a_match_is_an_error():
    network = load(decay("piecewise(A, A > 5)"))
    assert rates(network, 6) == [6]
    with pytest.raises(ModelError, match=r"'r'.*undefined.*A = 5"):
        rates(network, 5)


def test_powers_of_counts_do_not_overflow():
    assert rates(load(decay("A^5")), 10**6) == approx([1e30])


def test_an_unknown_node_is_refused_by_name():
    assert "gcd" in refusal(decay("<apply><gcd/><ci>A</ci><cn>2</cn></apply>"))


def test_deep_formulas_are_refused():
    assert "limit of 100 levels" in refusal(decay("<apply><exp/>" * 150 + "<ci>A</ci>" + "</apply>" * 150))
    assert "limit of 1000 levels" in refusal(
        decay("<apply><exp/>" * 50_000 + "<ci>A</ci>" + "</apply>" * 50_000)
    )
    assert "operands" in refusal(decay(f"<apply><plus/>{'<ci>A</ci>' * 50_000}</apply>"))


def test_functions_that_double_at_each_level_are_refused():
    levels = [function(f"f{n + 1}", f"lambda(x, sin(f{n}(x)) + cos(f{n}(x)))") for n in range(30)]
    for law in ("f30(A)", "A"):
        assert "limit of 100,000 nodes" in refusal(decay(law, function("f0", "lambda(x, x)"), *levels))

"""Writing SBML, and reading files that have been damaged."""

import contextlib
import gzip
import re
from pathlib import Path

import libsbml
import numpy as np
import pytest

from cmeframework import ModelError, Reaction, ReactionNetwork
from tests.model.random_models import random_network
from tests.model.roadrunner_rates import roadrunner_rates
from tests.sbml_files import load

MODELS = Path(__file__).parents[2] / "models"
NASTY_VALUES = ["", "0", "-1", "0.5", "NaN", "INF", "1e400", "true", "false", "cell", "time", "é", "9" * 30]


@pytest.mark.parametrize("seed", range(40))
def test_a_network_comes_back_unchanged(seed):
    network = random_network(seed)
    text = network.to_sbml()
    document = libsbml.readSBMLFromString(text)
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    document.checkConsistency()
    assert document.getNumErrors(libsbml.LIBSBML_SEV_ERROR) == 0, document.getErrorLog().toString()
    copy = load(text)
    assert copy == network
    states = np.random.default_rng(seed).integers(6, size=(30, len(network.species)))
    for time in (0, 2.5, 9):
        np.testing.assert_allclose(
            copy.propensity_values(states, time), network.propensity_values(states, time), rtol=1e-14
        )


@pytest.mark.parametrize("seed", range(8))
def test_another_tool_reads_the_same_rates(seed):
    network = random_network(seed)
    states = np.random.default_rng(seed).integers(6, size=(10, len(network.species)))
    theirs = roadrunner_rates(network.to_sbml(), network.species, states)
    np.testing.assert_allclose(theirs.to_numpy(), network.propensity_values(states), rtol=1e-12)


def test_a_file_is_written_and_odd_names_are_handled(tmp_path):
    network = ReactionNetwork({"A": 1}, {}, [Reaction("A -> 0", rate=1, name='<"a & b">')], name="two words")
    network.to_sbml(tmp_path / "model.xml")
    assert load(tmp_path / "model.xml").name == "two words"
    with pytest.raises(ModelError, match="Rename α"):
        ReactionNetwork({"α": 1}).to_sbml()


@pytest.mark.parametrize("name", ["eyam", "gene", "seiqr", "seir", "three_stage"])
def test_the_shipped_models_import_without_doubt(name):
    assert load(MODELS / f"{name}.xml").warnings == ()


def damaged(text, rng):
    """The text after one of the accidents that files have, most of which leave it well-formed."""

    def pick(pattern):
        matches = list(re.finditer(pattern, text, re.DOTALL))
        return matches[rng.integers(len(matches))]

    value, element, position = (
        r'(?<==")[^"]*|(?<=>)[^<>\s]+(?=<)',
        r"<(\w+)[^>]*/>|<(?!sbml|model)(\w+)\b[^>]*>.*?</\2>",
        ".",
    )
    pattern, replacement = [
        (value, rng.choice(NASTY_VALUES)),
        (value, pick(value)[0]),
        (r' \w+="[^"]*"', ""),
        (element, ""),
        (element, pick(element)[0]),
        (r"<\w+[^>]*/>", ""),
        (r"<\w+[^>]*/>", pick(r"<\w+[^>]*/>")[0]),
        (
            r"<(ci|cn)\b.*?</\1>",
            rng.choice(["", "<true/>", "<notanumber/>", "<apply/>", "<piecewise/>", "<cn>0</cn>"]),
        ),
        (position, chr(rng.integers(200))),
    ][rng.integers(9)]
    match = pick(pattern)
    return text[: match.start()] + replacement + text[match.end() :]


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(n, marks=pytest.mark.slow) for n in range(3, 30))]
)
def test_damage_gives_a_model_or_a_model_error(seed, tmp_path):
    rng = np.random.default_rng(seed)
    text = random_network(seed).to_sbml()
    packed = bytearray(gzip.compress(text.encode()))
    packed[rng.integers(len(packed))] ^= 255
    variants = [
        packed,
        text.encode()[: rng.integers(len(text))],
        *(damaged(text, rng).encode() for _ in range(40)),
    ]
    imported = 0
    for variant in variants:
        (tmp_path / "model.xml").write_bytes(variant)
        with contextlib.suppress(ModelError):
            imported += bool(load(tmp_path / "model.xml").describe())
    assert 0 < imported < len(variants)

"""Refusals, packages, validation, encodings and archives."""

import bz2
import gzip
import re
import zipfile

import pytest

from cmeframework.model.sbml import limits
from tests.sbml_files import (
    COMP,
    compartment,
    decay,
    document,
    event,
    function,
    load,
    math,
    model,
    parameter,
    rates,
    reaction,
    refusal,
    rule,
    sbml,
    species,
    tag,
)

DECAY = decay(name="Zerfall ä")
DRAW = (
    '<annotation><distribution xmlns="http://sbml.org/annotations/distribution" definition="x"/></annotation>'
)


def package(name, required=True):
    uri = f"http://www.sbml.org/sbml/level3/version1/{name}/version1"
    return f'xmlns:{name}="{uri}" {name}:required="{str(required).lower()}"'


def test_all_obstacles_are_listed_at_once():
    message = refusal(
        sbml(
            function("noise", "lambda(x, x)", DRAW),
            compartment(constant=False),
            rule("cell", "1 + time"),
            species("A", 1),
            species("half", 0.5),
            parameter("p", 1, constant=False),
            rule("p", "1", "rateRule"),
            parameter("q", 1, constant=False),
            tag("algebraicRule", math("q - 2")),
            reaction("late", "A", "", "delay(A, 1)", fast=False),
            reaction("quick", "half", "", "half", fast=True),
            reaction("lawless", "A", "", None, fast=False),
            reaction("noisy", "A", "", "noise(A)", fast=False),
            event("stuck", "A > 0", A="0"),
            event("late_refill", "A < 1", delay="1", A="3"),
            level=(3, 1),
        )
    )
    lines = message.splitlines()
    for words in [
        ("compartment 'cell'", "size changes"),
        ("rate rule", "'p'"),
        ("algebraic rule", "q - 2"),
        ("'late'", "delay"),
        ("'quick'", "fast"),
        ("'lawless'", "no kinetic law"),
        ("'noisy'", "random"),
        ("'half'", "0.5"),
        ("'stuck'", "history"),
        ("'late_refill'", "delay"),
    ]:
        assert any(all(word in line for word in words) for line in lines), (words, message)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (decay("rateOf(A)"), "rateOf"),
        (decay("normal(1, 2)", packages=package("distrib")), "random number with normal"),
        (decay("A", compartment(constant=False), event("e", "time > 1", cell="2")), "compartment 'cell'"),
        (sbml(species("A", 1), tag("reaction", tag("kineticLaw"), id="r", reversible=False)), "no math"),
        (sbml(species("A", 1)), "no reactions"),
        (document(""), "no <model>"),
        ("<html></html>", "<html>"),
    ],
    ids=lambda value: value[-20:],
)
def test_refusals_name_their_cause(text, words):
    assert words in refusal(text)


@pytest.mark.parametrize(
    ("name", "required"),
    [("qual", True), ("multi", True), ("spatial", True), ("fbc", False), ("novel", True)],
)
def test_packages_that_change_the_meaning_are_refused(name, required):
    assert f"package '{name}'" in refusal(decay(packages=package(name, required)))


@pytest.mark.parametrize("name", ["layout", "render", "groups", "novel"])
def test_other_packages_and_notes_are_ignored(name):
    text = decay(packages=package(name, False)).replace("<listOfComp", "<notes>plain</notes><listOfComp")
    assert load(text) == load(DECAY)


def test_a_constraint_is_not_dropped_silently():
    assert "Constraint" in load(decay("A", tag("constraint", math("A < 5")))).warnings[0]


def test_validation_errors_are_quoted_with_their_line():
    message = refusal(decay("k * A", parameter("A", 1)))
    assert "line 6" in message and "10301" in message


def test_an_unlisted_modifier_only_warns_and_hides_no_other_fault():
    assert "21121" in load(decay("A * M", species("M", 1))).warnings[0]
    assert "'kk', which is not defined" in refusal(decay("A * M * kk", species("M", 1)))


def test_a_missing_required_attribute_is_an_error():
    assert "20623" in refusal(decay("A", species("M", 1, hasOnlySubstanceUnits=None)))


def submodels(**references):
    entries = (tag("comp:submodel", **{"comp:id": x, "comp:modelRef": ref}) for x, ref in references.items())
    return tag("comp:listOfSubmodels", *entries)


def composed(definitions, **references):
    return document(model(species("B", 1), extra=submodels(**references)) + definitions, packages=COMP)


def inner(name="inner", extra=""):
    entries = species("A", 10), parameter("k", 0.5), reaction("r", "A", "", "k * A")
    return model(*entries, element="comp:modelDefinition", id=name, extra=extra)


def outer(source):
    external = tag("comp:externalModelDefinition", **{"comp:id": "other", "comp:source": source})
    return composed(tag("comp:listOfExternalModelDefinitions", external), sub="other")


def test_submodels_are_flattened():
    network = load(composed(tag("comp:listOfModelDefinitions", inner()), one="inner", two="inner"))
    assert network.initial_counts == {"B": 1, "one__A": 10, "two__A": 10}
    assert rates(network.with_parameters(two__k=1), 1, 2, 4) == [1, 4]


def test_a_replaced_species_is_shared():
    replaced = tag("comp:replacedElement", **{"comp:submodelRef": "one", "comp:idRef": "A"})
    text = composed(tag("comp:listOfModelDefinitions", inner()), one="inner")
    network = load(text.replace("</species>", f"{tag('comp:listOfReplacedElements', replaced)}</species>", 1))
    assert (network.species, rates(network, 4)) == (("B",), [2])


def test_submodels_that_cycle_multiply_or_are_missing_are_refused():
    def chain(*definitions):
        return composed(tag("comp:listOfModelDefinitions", *definitions), top="m0")

    assert "cycle" in refusal(chain(inner("m0", submodels(again="m0"))))
    assert "no model 'm0'" in refusal(chain(inner()))
    doubling = [inner(f"m{n}", submodels(a=f"m{n + 1}", b=f"m{n + 1}")) for n in range(30)]
    assert "limit" in refusal(chain(*doubling, inner("m30")))


def test_external_models_are_read_from_the_folder(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "main.xml").write_text(outer("parts/middle.xml"))
    (tmp_path / "parts/middle.xml").write_text(outer("../leaf.xml"))
    leaf = sbml(species("A", 10), reaction("r", "A", "", "A", fast=False), level=(3, 1))
    (tmp_path / "leaf.xml").write_text(leaf, encoding="utf-16")
    assert load(tmp_path / "main.xml").initial_counts == {"B": 1, "sub__B": 1, "sub__sub__A": 10}


@pytest.mark.parametrize(
    "source",
    [
        "../secret.xml",
        "%2e%2e/secret.xml",
        "link.xml",
        "{}/secret.xml",
        "file://{}/secret.xml",
        "urn:model:1",
        "via.xml",
    ],
)
def test_sources_outside_the_folder_are_refused(tmp_path, source):
    folder = tmp_path / "model"
    folder.mkdir()
    (tmp_path / "secret.xml").write_text(DECAY, encoding="utf-8")
    (folder / "link.xml").symlink_to(tmp_path / "secret.xml")
    (folder / "via.xml").write_text(outer("../secret.xml"))
    (folder / "main.xml").write_text(outer(source.format(tmp_path)))
    assert "outside the model's folder" in refusal(folder / "main.xml")


@pytest.mark.parametrize(
    "content",
    [
        DECAY.encode("utf-8-sig"),
        DECAY.encode("utf-16"),
        DECAY.replace("UTF-8", "UTF-16").encode("utf-16-be"),
        DECAY.encode("utf-32"),
        DECAY.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
        DECAY.replace("UTF-8", "utf-16").encode(),
        DECAY.partition("\n")[2].encode(),
        f" \r\n{DECAY}".encode(),
        gzip.compress(DECAY.encode()),
        bz2.compress(DECAY.encode("utf-16")),
    ],
    ids=range(10),
)
def test_encodings_and_compression_are_recognised_by_content(tmp_path, content):
    (tmp_path / "model.dat").write_bytes(content)
    network = load(tmp_path / "model.dat")
    assert (network, network.name) == (load(DECAY), "Zerfall ä")


def archive(folder, members):
    with zipfile.ZipFile(folder / "model.omex", "w", zipfile.ZIP_DEFLATED) as file:
        for name, text in members.items():
            file.writestr(name, text)
    return folder / "model.omex"


def test_an_archive_gives_its_master_or_its_only_model(tmp_path):
    entry = tag(
        "content",
        location="./b/main.xml",
        format="http://identifiers.org/combine.specifications/sbml",
        master=True,
    )
    members = {"a.xml": DECAY, "b/main.xml": outer("../a.xml")}
    assert "a.xml, b/main.xml" in refusal(archive(tmp_path, members))
    assert load(archive(tmp_path, members), member="a.xml") == load(DECAY)
    assert load(archive(tmp_path, {**members, "manifest.xml": tag("omexManifest", entry)})).species == (
        "B",
        "sub__A",
    )
    assert load(archive(tmp_path, {"plan.xml": "<sedML></sedML>", "x/model": DECAY})) == load(DECAY)
    assert "no SBML file" in refusal(archive(tmp_path, {"notes.txt": "none"}))
    assert "outside" in refusal(archive(tmp_path, {"main.xml": outer("../a.xml")}))


def test_sizes_are_limited(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 5000)
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 5000)
    padded = DECAY + " " * 5000
    (tmp_path / "plain.xml").write_bytes(padded.encode())
    (tmp_path / "packed.gz").write_bytes(gzip.compress(padded.encode()))
    assert "larger than the limit" in refusal(tmp_path / "plain.xml")
    assert "unpacks to more" in refusal(tmp_path / "packed.gz")
    assert "unpacks to more" in refusal(archive(tmp_path, {"model.xml": padded}))


def test_a_doctype_is_refused():
    text = DECAY.replace("<sbml", '<!DOCTYPE sbml [<!ENTITY a "1">]><sbml').replace('"0.5"', '"&a;"')
    assert "line 2: the file has a DOCTYPE" in refusal(text)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"\n\n" + DECAY.encode()[: DECAY.index("<kineticLaw")], "line 8.*truncated"),
        (DECAY.replace("</species>", "</specie>").encode(), "line 4.*mismatched tag"),
        (DECAY.encode("latin-1"), "line 3.*not UTF-8"),
        (DECAY.replace("UTF-8", "rot13").encode(), "encoding 'rot13'"),
        (DECAY.replace('level="3"', 'level="7"').encode(), "no known level"),
        (decay("<apply/>").encode(), "line 6.*empty <apply>"),
        (b"", "empty"),
        (b"time,A\n0,1\n", "not XML"),
        (gzip.compress(DECAY.encode())[:-30], "damaged"),
        (b"PK\x03\x04 and no more", "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_file_gets_its_line_and_cause(tmp_path, content, words):
    (tmp_path / "model.xml").write_bytes(content)
    assert re.search(rf"model\.xml.*{words}", refusal(tmp_path / "model.xml"))


def test_a_wrong_path_is_named(tmp_path):
    assert "does not exist" in refusal(tmp_path / "absent.xml")
    assert "is not a file" in refusal(tmp_path)

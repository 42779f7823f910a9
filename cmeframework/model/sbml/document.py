"""libsbml's reading and validation of a document."""

from __future__ import annotations

import libsbml

from cmeframework.errors import ModelError
from cmeframework.model.sbml.markup import check_markup
from cmeframework.model.sbml.report import Report

_REFUSED_PACKAGES = {
    "qual": "a qualitative (logical) model",
    "multi": "a rule-based model with multistate species",
    "spatial": "a spatial model",
    "fbc": "a flux-balance model",
}
_IGNORED_PACKAGES = ("layout", "render", "groups")
# Random draws of distrib are refused where a formula makes one.
_KNOWN_PACKAGES = ("comp", "distrib", "l3v2extendedmath", *_IGNORED_PACKAGES)
_SKIPPED_CHECKS = (
    libsbml.LIBSBML_CAT_UNITS_CONSISTENCY,
    libsbml.LIBSBML_CAT_SBO_CONSISTENCY,
    libsbml.LIBSBML_CAT_MODELING_PRACTICE,
    libsbml.LIBSBML_CAT_OVERDETERMINED_MODEL,  # concerns algebraic rules, which are refused anyway
)
_UNLISTED_MODIFIER = 21121
_UNKNOWN_LEVEL = 99101
_UNKNOWN_REQUIRED_PACKAGE = 99107
_NOTES_AND_ANNOTATIONS = {*range(10401, 10405), *range(10801, 10806)}


def read_document(text: str, report: Report) -> libsbml.SBMLDocument:
    """The document, which has a model. Its elements are valid only while it is referenced."""
    root = check_markup(text)
    if root.name != "sbml":
        raise ModelError(
            f"the file is XML, but its root is <{root.name}>, not <sbml>. Export the model as SBML."
        )
    for package, required in root.packages.items():
        if package in _REFUSED_PACKAGES or (required and package not in _KNOWN_PACKAGES):
            kind = _REFUSED_PACKAGES.get(package, "a model whose meaning depends on an unknown package")
            report.refuse(
                f"package {package!r}: this is {kind}. Export it as plain reactions with kinetic laws."
            )
    document = libsbml.readSBMLFromString(text)
    if document.getErrorLog().contains(_UNKNOWN_LEVEL):
        raise ModelError("<sbml> gives no known level and version. Export the model as Level 1, 2 or 3.")
    report_errors(document, report)
    if document.getModel() is None:
        raise ModelError("the file holds no <model>. Export the model again.")
    return document


def validate(document: libsbml.SBMLDocument, report: Report) -> None:
    for category in _SKIPPED_CHECKS:
        document.setConsistencyChecks(category, False)
    document.checkConsistency()
    report_errors(document, report)


def report_errors(document: libsbml.SBMLDocument, report: Report) -> None:
    """Move the errors from the document's log to the report."""
    for error in map(document.getError, range(document.getNumErrors())):
        code = error.getErrorId()
        ignored = code in (*_NOTES_AND_ANNOTATIONS, _UNKNOWN_REQUIRED_PACKAGE)
        if ignored or error.getPackage() in _IGNORED_PACKAGES or not (error.isError() or error.isFatal()):
            continue
        # The message quotes the specification, then its reference, and last says what is wrong here.
        general, _, rest = error.getMessage().partition("\nReference:")
        detail = " ".join((rest.partition("\n")[2].strip() or general).split())
        message = (
            f"line {error.getLine()}: {error.getShortMessage().rstrip('.')} (SBML rule {code}). {detail}"
        )
        if code == _UNLISTED_MODIFIER:
            report.warn(f"{message} The law is used as written.")
        else:
            report.refuse(f"{message} Correct the file.")
    document.getErrorLog().clearLog()

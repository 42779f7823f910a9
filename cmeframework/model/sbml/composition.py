"""Hierarchical models (the comp package), flattened without letting libsbml open any file."""

from __future__ import annotations

from graphlib import CycleError, TopologicalSorter

import libsbml

from cmeframework.errors import ModelError
from cmeframework.model.formula.limits import LimitError
from cmeframework.model.sbml import limits
from cmeframework.model.sbml.document import read_document, report_errors, validate
from cmeframework.model.sbml.files import Source
from cmeframework.model.sbml.mathml import MathReader
from cmeframework.model.sbml.report import Report, describe

_COMP = "http://www.sbml.org/sbml/level3/version1/comp/version1"
_Key = tuple[str, str]  # a file, and the id of a model in it


def flatten(document: libsbml.SBMLDocument, source: Source, report: Report) -> None:
    """Replace submodels by their contents, with ids `submodel__id`."""
    if document.getPlugin("comp") is None:
        return
    report.stop_if_refused()
    gatherer = _Gatherer(document, source, report)
    for model in gatherer.gather():
        MathReader(model).check_function_sizes()
    validate(document, report)  # flattening an invalid document can crash the process
    report.stop_if_refused()
    properties = libsbml.ConversionProperties()
    properties.addOption("flatten comp", True)
    properties.addOption("performValidation", False)
    properties.addOption("abortIfUnflattenable", "none")
    code = document.convert(properties)
    report_errors(document, report)
    if code != libsbml.LIBSBML_OPERATION_SUCCESS:
        report.refuse("package 'comp': the submodels cannot be flattened. Export the model as flat SBML.")
    report.stop_if_refused()


def _submodels(model: libsbml.Model) -> list[libsbml.Submodel]:
    plugin = model.getPlugin("comp")
    return list(plugin.getListOfSubmodels()) if plugin else []


def _externals(document: libsbml.SBMLDocument) -> list[libsbml.ExternalModelDefinition]:
    plugin = document.getPlugin("comp")
    return list(plugin.getListOfExternalModelDefinitions()) if plugin else []


class _Gatherer:
    """Copies the models of other files into the main document, as definitions of its own."""

    def __init__(self, main: libsbml.SBMLDocument, source: Source, report: Report) -> None:
        self.main, self.main_path, self.report = main, source.path, report
        self.documents = {source.path: main}
        self.models: dict[_Key, libsbml.Model] = {}
        self.aliases: dict[_Key, _Key] = {}
        self.waiting = [source]

    def gather(self) -> list[libsbml.Model]:
        """All the models that were found, in every file."""
        while self.waiting:
            self.index(self.waiting.pop())
        self.report.stop_if_refused()
        uses = self.uses()
        self.check_size(uses)
        ids = {
            key: key[1] if key[0] == self.main_path else f"external_{n}__{key[1]}"
            for n, key in enumerate(uses)
        }
        for key, used in uses.items():
            for submodel, target in zip(_submodels(self.models[key]), used, strict=True):
                submodel.setModelRef(ids[target])
        plugin = self.main.getPlugin("comp")
        plugin.getListOfExternalModelDefinitions().clear()
        for key in uses:
            if key[0] != self.main_path:
                definition = libsbml.ModelDefinition(self.models[key])
                definition.setId(ids[key])
                if plugin.getListOfModelDefinitions().append(definition) != libsbml.LIBSBML_OPERATION_SUCCESS:
                    raise ModelError(
                        f"the model in {key[0]!r} does not fit this file's SBML level. Convert it."
                    )
        return list(self.models.values())

    def index(self, source: Source) -> None:
        document = self.documents[source.path]
        plugin = document.getPlugin("comp")
        for model in (document.getModel(), *(plugin.getListOfModelDefinitions() if plugin else ())):
            self.models[source.path, model.getId()] = model
        for external in _externals(document):
            with self.report.about(describe(external)):
                path = source.locate(external.getSource())
                if path not in self.documents:
                    self.read(source.neighbour(path))
                target = external.getModelRef() or self.documents[path].getModel().getId()
                self.aliases[source.path, external.getId()] = path, target

    def read(self, source: Source) -> None:
        report = Report(repr(source.path))
        with report.whole_import():
            document = read_document(source.text, report)
        if document.getLevel() != 3:
            raise ModelError(f"{source.path!r} is not SBML Level 3, as a submodel must be. Convert it.")
        document.updateSBMLNamespace("core", 3, self.main.getVersion())
        document.enablePackage(_COMP, "comp", True)
        self.documents[source.path] = document
        self.waiting.append(source)

    def resolve(self, path: str, submodel: libsbml.Submodel) -> _Key:
        key = path, submodel.getModelRef()
        for _ in self.aliases:
            key = self.aliases.get(key, key)
        if key not in self.models:
            raise ModelError(f"{describe(submodel)}: there is no model {key[1]!r}. Correct its modelRef.")
        return key

    def uses(self) -> dict[_Key, list[_Key]]:
        """The model of each submodel, for all models that the main one needs."""
        uses: dict[_Key, list[_Key]] = {}
        waiting = [(self.main_path, self.main.getModel().getId())]
        while waiting:
            if (key := waiting.pop()) not in uses:
                uses[key] = [self.resolve(key[0], submodel) for submodel in _submodels(self.models[key])]
                waiting += uses[key]
        return uses

    def check_size(self, uses: dict[_Key, list[_Key]]) -> None:
        try:
            order = list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            cycle = " -> ".join(name for _, name in error.args[1])
            raise ModelError(f"submodels contain each other in a cycle: {cycle}. Break it.") from None
        instances: dict[_Key, int] = {}
        for key in order:
            instances[key] = sum(1 + instances[used] for used in uses[key])
            if instances[key] > limits.MAX_SUBMODELS:
                raise LimitError(f"the model has more than the limit of {limits.MAX_SUBMODELS} submodels.")

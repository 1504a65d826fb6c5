"""Turns a document into the canonical nonlinear program."""

from collections.abc import Mapping
from typing import Any

from lisco_core.limits import Limits
from lisco_core.problems import symbolic
from lisco_core.problems.document import Document, parse_document
from lisco_core.problems.forms.assembly import Assembly, check_distinct
from lisco_core.problems.forms.derivatives import check_derivatives
from lisco_core.problems.forms.mpc import Shooting
from lisco_core.problems.language.expressions import Scope, Source
from lisco_core.problems.nlp import Nlp


def build_nlp(document: Document | Mapping[str, Any], limits: Limits | None = None) -> Nlp:
    """Raises ``InvalidInputError`` for a mistake, and ``LimitError`` for a problem that is too large."""
    limits = limits or Limits()
    document = parse_document(document, limits)
    source = Source(document, limits)
    _assemble(Assembly(document, limits, rehearsal=True), source)
    with symbolic.LOCK:
        assembly = Assembly(document, limits, rehearsal=False)
        _assemble(assembly, source)
        nlp = assembly.finish(source.warnings())
        check_derivatives(nlp, assembly.budget)
    return nlp


def _assemble(assembly: Assembly, source: Source) -> None:
    document = assembly.document
    if document.kind == "mpc":
        Shooting(assembly, source).expand()
        return
    check_distinct(document, ("variables", "parameters", "constants", "definitions"))
    names: dict[str, Any] = dict(assembly.constants)
    for name, variable in sorted(document.variables.items()):
        box = assembly.variable_box(f"variables.{name}", variable, tuple(variable.shape))
        names[name] = assembly.add_variable(f"variables.{name}", name, box)
    for name, parameter in sorted(document.parameters.items()):
        names[name] = assembly.add_parameter(name, parameter, tuple(parameter.shape))
    scope = Scope(source, assembly.budget, names)
    assembly.objective = scope.scalar("minimize" if document.maximize is None else "maximize")
    for name in sorted(document.constraints):
        assembly.constraints[name] = assembly.read_constraint(scope, f"constraints.{name}")
    scope.define(sorted(source.definitions))  # so that a mistake in an unused one is reported too

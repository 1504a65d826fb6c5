"""Turns a document into the canonical nonlinear program."""

from collections.abc import Mapping
from typing import Any

from lisco_core.errors import InvalidInputError, LimitError
from lisco_core.limits import Limits
from lisco_core.problems import symbolic
from lisco_core.problems.document import Document, parse_document
from lisco_core.problems.forms import guesses
from lisco_core.problems.forms.assembly import Assembly
from lisco_core.problems.forms.derivatives import check_derivatives
from lisco_core.problems.forms.mpc import Shooting
from lisco_core.problems.language.algebra import column
from lisco_core.problems.language.functions import Library
from lisco_core.problems.messages import mistakes
from lisco_core.problems.nlp import Nlp


def build_nlp(document: Document | Mapping[str, Any], limits: Limits | None = None) -> Nlp:
    """Raises ``InvalidInputError`` for a mistake, and ``LimitError`` for a problem that is too large."""
    limits = limits or Limits()
    document = parse_document(document, limits)
    library = Library(document, limits)
    shape_pass = Assembly(document, library, limits, shape_pass=True)
    try:
        _assemble(shape_pass)
    except InvalidInputError as error:
        if isinstance(error, LimitError) or shape_pass.whole_scope is None:
            raise
        shape_pass.budget.repeats = 1
        raise mistakes([*error.details, *shape_pass.whole_scope.mistakes()]) from None
    with symbolic.LOCK:
        assembly = Assembly(document, library, limits, shape_pass=False)
        _assemble(assembly)
        nlp = assembly.finish()
        check_derivatives(nlp, assembly.budget)
    return nlp


def _assemble(assembly: Assembly) -> None:
    document = assembly.document
    if document.kind == "mpc":
        Shooting(assembly).expand()
        return
    assembly.check_names()
    names = assembly.add_variables()
    for name, parameter in sorted(document.parameters.items()):
        names[name] = assembly.add_parameter(name, parameter, tuple(parameter.shape))
    scope = assembly.whole_scope = assembly.scope(names)
    assembly.objective = scope.scalar("minimize" if document.maximize is None else "maximize")
    for name in sorted(document.constraints):
        assembly.constraints[name] = assembly.read_constraint(scope, f"constraints.{name}")
    scope.check_unused()
    scope, fields = assembly.scope({**names, **guesses.circular(document)}), document.guess_fields()
    assembly.guesses.append({name: column(guesses.read(scope, fields[name], names[name].shape)) for name in fields})

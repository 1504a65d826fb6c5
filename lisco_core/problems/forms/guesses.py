"""Starting guesses that follow the parameters, or the guesses of other variables."""

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from lisco_core.errors import InvalidInputError
from lisco_core.problems.blocks import Block
from lisco_core.problems.document import Document
from lisco_core.problems.language.algebra import Shape, Value, broadcast, reshape
from lisco_core.problems.language.expressions import Scope, Unavailable
from lisco_core.problems.messages import shape_text
from lisco_core.problems.nlp import Vector


def circular(document: Document) -> dict[str, Unavailable]:
    """The variables that an ``initial`` cannot use."""
    return {
        name: Unavailable(f"an initial cannot use {name}, whose own initial is an expression; repeat that one")
        for name in document.guess_fields()
    }


def read(scope: Scope, field: str, shape: Shape) -> Value:
    [value] = scope.evaluate(field)
    if value.size == 1:
        value = reshape(value, ())
    try:
        np.broadcast_to(np.broadcast_to(False, value.shape), shape)
    except ValueError:
        raise InvalidInputError.at(
            field, f"shape {shape_text(value.shape)} does not broadcast to {shape_text(shape)}"
        ) from None
    return broadcast(value, shape)


def combined(w: ca.SX, blocks: Sequence[Block], initial: Vector, rounds: Sequence[Mapping[str, Any]]) -> ca.SX:
    """The column of a ``Start``. In a round's guesses, a variable stands for its start after the round before."""
    spans = {block.name: block.span for block in blocks}
    guess = ca.SX(initial)
    for guesses in filter(None, rounds):
        values = ca.substitute([ca.SX(column) for column in guesses.values()], [w], [_finite_or(w, guess)])
        for name, value in zip(guesses, values, strict=True):
            guess[spans[name]] = _finite_or(value, ca.SX(initial[spans[name]]))
    return _finite_or(w, guess)


def _finite_or(value: ca.SX, other: ca.SX) -> ca.SX:
    return ca.if_else(ca.fabs(value) < np.inf, value, other)

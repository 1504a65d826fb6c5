"""Starting values for the variables that CasADi's collocation integrator keeps to itself."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from lisco_core.problems.importing.graph import CALL, IMPLICIT, LOOKUP, PICK, PRODUCT, Graph, Ids, folded


def guesses(graph: Graph, outputs: Ids, inputs: Sequence[float]) -> list[Any]:
    """The values of nodes, if each IMPLICIT is its own guess. They are NaN where a table would be needed."""
    values: dict[int, Any] = {}
    for node in graph.reached(outputs, with_guesses=True):
        operation, operands, detail = graph.nodes[node]
        given = [values[operand] for operand in operands]
        if operation == ca.OP_INPUT:
            values[node] = inputs[detail]
        elif operation == ca.OP_CONST:
            values[node] = detail
        elif operation == IMPLICIT:
            values[node] = given[: detail[1]]
        elif operation == PICK:
            values[node] = given[0][detail] if np.ndim(given[0]) else given[0]
        elif operation == PRODUCT:
            values[node] = detail.content @ given
        elif operation == LOOKUP:
            values[node] = np.nan
        elif operation == CALL:
            arguments = np.zeros(detail.inputs[-1] + 1)
            arguments[detail.inputs] = given
            values[node] = guesses(detail.graph, detail.computed, arguments.tolist())
        else:
            values[node] = folded(operation, given)
    return [values[node] for node in outputs]

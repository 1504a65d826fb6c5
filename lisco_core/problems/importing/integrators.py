"""CasADi's fixed-step integrators, as calls of their single step."""

from collections.abc import Callable
from typing import NamedTuple, Self

import casadi as ca
import numpy as np

from lisco_core.errors import InvalidInputError, LimitError
from lisco_core.limits import Limits
from lisco_core.problems.importing.graph import IMPLICIT, Graph, Ids
from lisco_core.problems.importing.stored import Stored
from lisco_core.problems.nlp import Vector

_ELEMENT_OPERATIONS = 100  # a floor on what one element costs


class Integrator(NamedTuple):
    function: ca.Function
    step: ca.Function  # from (t, h, x, v, p, u) to the next x, the residuals of v, and the quadratures
    times: Vector
    elements: list[int]  # between each time and the next

    @classmethod
    def read(cls, function: ca.Function) -> Self:
        stored = Stored(function)
        if any(stored[f"Integrator::{count}"] for count in ("nfwd", "nadj", "ne")):
            raise InvalidInputError(
                f"cannot import the integrator {function.name()}, which has events or is differentiated. Write its "
                "steps as a Function; for rk, the option simplify does that."
            )
        elements = np.diff(stored["FixedStepIntegrator::disc"])
        if elements.sum() * _ELEMENT_OPERATIONS > Limits().max_operations:
            raise LimitError(
                f"the integrator {function.name()} has {elements.sum():,} finite elements, which is too many "
                "(LISCO_MAX_OPERATIONS); for stiff dynamics use a few elements of collocation"
            )
        step = function.get_function("implicit_step" if function.has_function("implicit_step") else "step")
        return cls(function, step, np.r_[stored["Integrator::t0"], stored["Integrator::tout"]], elements.tolist())

    def integrate(self, graph: Graph, arguments: list[Ids], take_step: Callable[[list[Ids]], list[Ids]]) -> list[Ids]:
        """The states at a collocation step's points become variables, and its equations constraints."""
        x, z, p, controls = (arguments[self.function.index_in(name)] for name in ("x0", "z0", "p", "u"))
        v = (x + z) * (self.step.nnz_in("v0") // len(x + z))
        q, width = [graph.constant(0)] * self.step.nnz_out("qf"), self.step.nnz_in("u")
        results: dict[str, Ids] = {"xf": [], "zf": [], "qf": []}
        for k, count in enumerate(self.elements):
            u, h = controls[k * width : (k + 1) * width], (self.times[k + 1] - self.times[k]) / max(count, 1)
            for element in range(count):
                clock = [[graph.constant(self.times[k] + element * h)] * self.step.nnz_in("t"), [graph.constant(h)]]
                if v:
                    v = graph.vector(
                        IMPLICIT, [*v, *x, *p, *u, *clock[0], *clock[1]], (hash(self.step), len(v)), len(v)
                    )
                x, residuals, gained = take_step([*clock, x, v, p, u])
                if v:
                    graph.equations[graph.nodes[v[0]][1][0]] = residuals
                q = [graph.scalar(ca.OP_ADD, *pair) for pair in zip(q, gained, strict=True)]
            results["xf"] += x
            results["zf"] += v[len(v) - len(z) :]
            results["qf"] += q
        return [results.get(name, []) for name in self.function.name_out()]

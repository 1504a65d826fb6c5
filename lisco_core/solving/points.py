"""Points that users bring: warm starts, and points to verify."""

import math
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from lisco_core.arrays import Array
from lisco_core.core.layout import HEAD
from lisco_core.errors import InvalidInputError
from lisco_core.problems.inputs.values import flatten
from lisco_core.problems.symbolic import LOCK
from lisco_core.results.answer import Answer, Certificate
from lisco_core.solving.engine import Engine, judging
from lisco_core.solving.kkt import Kkt
from lisco_core.solving.lazy_answer import RowAnswer, certificate_of
from lisco_core.solving.routes import UNTOUCHED


def _parts(given: Any, field: str, names: tuple[str, str]) -> list[Any]:
    if not isinstance(given, Mapping):
        raise InvalidInputError.at(field, f"must be an object with {names[0]} and {names[1]}.")
    for name in given:
        if name not in names:
            raise InvalidInputError.at(f"{field}.{name}", f"is unknown. Use {names[0]} and {names[1]}.")
    return [{} if given.get(name) is None else given[name] for name in names]


def read_dual(kkt: Kkt, dual: Mapping[str, Any] | None, field: str) -> Array:
    """The flat vector of signed multipliers, with zeros for what is left out."""
    constraints, bounds = _parts(dual or {}, field, ("constraints", "bounds"))
    return np.concatenate(
        [
            flatten(kkt.nlp.constraints, constraints, f"{field}.constraints", np.zeros(kkt.constraint_count)),
            flatten(kkt.nlp.variables, bounds, f"{field}.bounds", np.zeros(kkt.nw)),
        ]
    )


def warm_start(kkt: Kkt, initial: Mapping[str, Any] | Answer) -> Array:
    """z from ``{primal, dual?}``. A variable that is left out has the document's guess, or NaN for ``Kkt.start``."""
    if type(initial) is RowAnswer and (z := initial.point(kkt)) is not None:
        return z
    primal, dual = (
        (initial.primal, initial.dual)
        if isinstance(initial, Answer)
        else _parts(initial, "initial", ("primal", "dual"))
    )
    w = flatten(kkt.nlp.variables, primal, "initial.primal", kkt.nlp.initial)
    for block in () if kkt.nlp.start is None else kkt.nlp.variables:
        if block.name not in primal:
            w[block.span] = np.nan
    return kkt.point(w, read_dual(kkt, dual, "initial.dual"))


def certify(engine: Engine, p: Array, z: Array, tolerance: float) -> Certificate:
    """Of exactly this point."""
    return certificate_of(engine.solve(p, z, judging(tolerance, UNTOUCHED))[:HEAD].tolist(), tolerance)


def verify(engine: Engine, p: Array, w: Array, dual: Array, tolerance: float) -> Certificate:
    """The core's certificate, which also has to account for multipliers on entries that have no limit."""
    kkt, nlp = engine.kkt, engine.kkt.nlp
    z = kkt.point(w, dual)
    certificate = certify(engine, p, z, tolerance)
    stray = dual.copy()
    stray[nlp.rows.dual] = 0
    if stray.any() and math.isfinite(certificate.kkt_error):
        with LOCK:
            pull = ca.gradient(ca.dot(ca.DM(stray), ca.vertcat(nlp.body, nlp.w)), nlp.w)
            extra = ca.Function("pull", [nlp.w, nlp.p], [pull])(w, p).full().ravel()
        c = certificate
        c.stationarity = float(abs(kkt.conditions_at(z[None], p[None])[0, : kkt.nw] + extra).max())
        c.dual_feasibility = max(c.dual_feasibility, float(abs(stray).max()))
        c.kkt_error = float(np.max([c.stationarity, c.primal_feasibility, c.dual_feasibility, c.complementarity]))
        c.certified = c.kkt_error <= tolerance
    return certificate

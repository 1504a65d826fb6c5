"""What an export does: its attempts, each with no more of a model than its route needs."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lisco_core.arrays import Array
from lisco_core.core.layout import Column, Move
from lisco_core.core.structs import Struct
from lisco_core.options import DEFAULT_TOLERANCE
from lisco_core.solving import Solver, routes
from lisco_core.solving.engine import Engine, plan_of
from lisco_core.solving.routes import Route
from lisco_core.solving.untrained import untrained_route

_PERCEPTRONS = "predictor", "answer_lookup", "step", "factor_lookup"


class Attempt(NamedTuple):
    engine: Engine
    route: Route
    is_trained: bool
    is_warm: bool


def attempts_of(solver: Solver, small: bool) -> list[Attempt]:
    """The warm ones first. The ``small`` form has one of each kind, without stored answers or learned steps."""
    warm_engine, warm_route = solver.stream(audit=False).warm_attempt
    own = solver.model.settings.auto_route if solver.model else ()
    if small:
        own = tuple(routes.PREDICTOR if stage.kind == "nearest" else stage for stage in own)
        own, warm_route = _without_repeats(routes.without_learned(own)), routes.without_learned(warm_route)
    warm = [(warm_engine, warm_route), (solver.untrained, (routes.INITIAL, *routes.COLD))]
    cold = [*[(solver.engine, own)] * bool(own), (solver.untrained, untrained_route(solver.kkt))]
    listed = [
        Attempt(engine, route, engine is not solver.untrained, is_warm)
        for is_warm, some in ((True, warm), (False, cold))
        for engine, route in some[: 1 if small else 2]
    ]
    lacks_interior = all(stage.kind != "interior" for attempt in listed for stage in attempt.route)
    pruned = {}
    for engine in {attempt.engine for attempt in listed}:
        stages = [stage for attempt in listed if attempt.engine is engine for stage in attempt.route]
        pruned[engine] = engine.with_fields(lacks_interior=lacks_interior, **_left_out(engine.model, stages, small))
    return [attempt._replace(engine=pruned[attempt.engine]) for attempt in listed]


def _without_repeats(route: Route) -> Route:
    second = next((k for k, stage in enumerate(route) if k and stage.is_start), len(route))
    return route[:second] if route[:second] == route[second:] else route


def _left_out(model: Struct, stages: list[routes.Stage], small: bool) -> dict[str, Any]:
    kinds = {stage.kind for stage in stages}
    moves = Move(int(sum({stage.setting for stage in stages if stage.kind == "moved"})))
    none = Struct("perceptron", depth=0, layers=[])
    fields: dict[str, Any] = {}
    if "predictor" not in kinds and not moves & Move.PREDICTED:
        fields |= {"predictor": none, "linear_term": Struct("layer")}
    if small or ("nearest" not in kinds and not moves & Move.CORRECTED):
        fields |= {"answer_count": 0, "answers": [], "answer_lookup": none, "answer_starts": None}
    if "learned" not in kinds:
        fields |= {"step": none, "gated_count": 0, "gated": [], "memory": 0}
        fields |= {"factor_count": 0, "factors": [], "factor_lookup": none}
    kept = vars(model) | fields
    layers = [*kept["gated"], *(layer for name in _PERCEPTRONS for layer in kept[name].layers)]
    widths = [max(layer.inputs, layer.outputs) for layer in layers]
    return fields | {"widest": max([model.kept_count * ("learned" in kinds), *widths])}


class Solved(NamedTuple):
    p: Array
    is_certified: bool
    steps: int
    objective: float


def solve_cold(attempts: list[Attempt], points: Array) -> Iterator[Solved]:
    """As the export's own solve does."""
    for p in points:
        steps = 0
        for engine, route, *_ in (attempt for attempt in attempts if not attempt.is_warm):
            row = engine.solve(p, engine.kkt.start(p), plan_of(route, DEFAULT_TOLERANCE))
            steps += int(row[Column.LEARNED] + row[Column.NEWTON])
            if row[Column.CERTIFIED]:
                break
        yield Solved(p, bool(row[Column.CERTIFIED]), steps, row.item(Column.OBJECTIVE))


def new_points(solver: Solver, count: int) -> Array:
    """Parameters that training never saw: from the document's ranges, or between near ones of a log's."""
    nlp, model, random = solver.nlp, solver.engine.model, np.random.default_rng([0, 3000])
    is_ranged = np.isfinite(model.p_lower) & np.isfinite(model.p_upper)
    usual = np.nan_to_num(nlp.parameter_default).clip(model.p_lower, model.p_upper)
    logged = solver.model.arrays.get("start_p") if solver.model else None
    is_from_ranges = np.array_equal(model.p_lower, nlp.sampling_box[0])
    if logged is not None and len(logged) > 1 and not is_from_ranges:
        some = random.choice(len(logged), count)
        distances = np.array([np.linalg.norm((logged - logged[k]) * model.p_gain, axis=1) for k in some])
        return (logged[some] + logged[distances.argsort(axis=1)[:, 1]]) / 2
    lower, upper = (np.where(is_ranged, side, usual) for side in (model.p_lower, model.p_upper))
    return random.uniform(lower, upper, (count if (lower < upper).any() else 1, len(lower)))

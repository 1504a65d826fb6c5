"""The entries of an answer's ``trace``, from the tail of a row."""

from typing import Any

from lisco_core.arrays import Array
from lisco_core.core.layout import Column, Kind, Reason, Trace


def read_trace(tail: Array, stages: list[str | None], start: str) -> list[dict[str, Any]]:
    """One for each of the ``stages`` that has a name. ``start`` is the method of the first, which is no step."""
    return [
        {
            "stage": stage,
            "method": Kind(int(fields[Trace.KIND])).name.lower() if k else start,
            "kkt_error": fields[Trace.KKT_ERROR],
            "violation": fields[Trace.VIOLATION],
            "step_length": fields[Trace.LENGTH] if k else None,
            "rejection": _name(fields[Trace.REJECTION]),
            "stop": _name(fields[Trace.STOP]),
        }
        for k, (stage, fields) in enumerate(zip(stages, tail.reshape(-1, len(Trace)).tolist(), strict=False))
        if stage
    ]


def ipopt_entry(row: Array) -> dict[str, Any]:
    """IPOPT shows us only its iterates."""
    errors = {"kkt_error": row.item(Column.KKT_ERROR), "violation": row.item(Column.PRIMAL_FEASIBILITY)}
    return {"stage": "ipopt", "method": "ipopt", **errors, "step_length": None, "rejection": None, "stop": None}


def _name(reason: float) -> str | None:
    return Reason(int(reason)).name.lower() if reason else None

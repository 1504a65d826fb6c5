"""The entries of an answer's ``trace``, from the tail of a row."""

from typing import Any

from lisco_core.arrays import Array
from lisco_core.core.layout import Column, Kind, Reason, Trace

_KINDS = [kind.name.lower() for kind in Kind]
_REASONS = [reason.name.lower() if reason else None for reason in Reason]


def read_trace(row: Array, width: int, start: str | None, method: str) -> list[dict[str, Any]]:
    """``start`` and ``method`` name the first, which is no step. Without a name it is left out."""
    stages = [start, *["learned"] * int(row[Column.LEARNED]), *["newton"] * int(row[Column.NEWTON])]
    entries = row[width:].reshape(-1, len(Trace))
    return [
        {
            "stage": stage,
            "method": _KINDS[int(fields[Trace.KIND])] if k else method,
            "kkt_error": fields[Trace.KKT_ERROR],
            "violation": fields[Trace.VIOLATION],
            "stationarity": fields[Trace.STATIONARITY],
            "objective": fields[Trace.OBJECTIVE],
            "step_length": fields[Trace.LENGTH] if k else None,
            "rejection": _REASONS[int(fields[Trace.REJECTION])],
            "stop": _REASONS[int(fields[Trace.STOP])],
        }
        for k, (stage, fields) in enumerate(zip(stages, entries[: len(stages)].tolist(), strict=False))
        if stage
    ]


def ipopt_entry(row: Array) -> dict[str, Any]:
    """IPOPT shows us only its iterates."""
    errors = {"kkt_error": row.item(Column.KKT_ERROR), "violation": row.item(Column.PRIMAL_FEASIBILITY)}
    errors |= {"stationarity": row.item(Column.STATIONARITY), "objective": row.item(Column.OBJECTIVE)}
    return {"stage": "ipopt", "method": "ipopt", **errors, "step_length": None, "rejection": None, "stop": None}

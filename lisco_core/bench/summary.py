"""The figures of a measurement, as plain data and as Markdown."""

import contextlib
import os
import platform
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from lisco_core import __version__
from lisco_core.bench.certification import OBJECTIVE_SLACK, TOLERANCE, Result, is_no_worse
from lisco_core.bench.measuring import Measurement
from lisco_core.problems.nlp import Vector
from lisco_core.results.report import FEWEST_POINTS, share_text

FORMAT_VERSION = 1
_BUSY = 1.1  # elapsed time over processor time
RELIABLE = 0.99  # the share that a peer must certify to count as the fastest


def milliseconds(results: Iterable[Result]) -> Vector:
    return np.array([1e3 * result.outcome.seconds for result in results])


def spread(values: Iterable[float]) -> dict[str, float | None]:
    """The 99th percentile is a value that occurred, rounded up. Unknown values are left out."""
    known = [value for value in values if not np.isnan(value)]
    if not known:
        return dict.fromkeys(("median", "p99", "max"))
    p99 = np.percentile(known, 99, method="higher")
    return {"median": float(np.median(known)), "p99": float(p99), "max": float(max(known))}


def summarise(measurement: Measurement, ipopt: str = "ipopt") -> dict[str, Any]:
    """Times and steps count failed solves too. A speed-up is a ratio of medians, over the IPOPT that is named."""
    results = measurement.results if len(measurement.points) else {}
    solvers = {name: _figures(own, results.get(ipopt)) for name, own in results.items()}
    medians = {name: figures["time_ms"]["median"] for name, figures in solvers.items()}
    reliable = [n for n in solvers if n in measurement.choices and solvers[n]["certified"] >= RELIABLE]
    fastest = min(reliable, key=medians.__getitem__, default=None)
    for name, figures in solvers.items():
        for key, other in (("speedup_over_ipopt", ipopt), ("speedup_over_fastest_peer", fastest)):
            theirs = medians.get(other or "")
            figures[key] = theirs / medians[name] if theirs and medians[name] else None
        if choice := measurement.choices.get(name):
            figures |= {"setup": str(choice.setup), "generated_code": choice.setup.generated, "trial": choice.tried}
    return {
        "format_version": FORMAT_VERSION,
        "tolerance": TOLERANCE,
        "objective_slack": OBJECTIVE_SLACK,
        "points": len(measurement.points),
        "dropped": measurement.dropped,
        "block": measurement.block,
        "fastest_peer": fastest,
        "solvers": solvers,
        "notes": measurement.notes + _load_warning(measurement),
        "machine": machine(),
    }


def _load_warning(measurement: Measurement) -> list[str]:
    """A busy machine interrupts long solves more often than short ones, which flatters the quick."""
    outcomes = [r.outcome for name in measurement.choices for r in measurement.results[name] if r.outcome.point]
    elapsed, running = sum(o.seconds for o in outcomes), sum(o.cpu_seconds for o in outcomes)
    if elapsed <= _BUSY * running:
        return []
    return [f"Do not trust these times: peers waited for a core {1 - running / elapsed:.0%} of the time."]


def _figures(results: Sequence[Result], ipopt: Sequence[Result] | None) -> dict[str, Any]:
    no_worse = [
        own.certified and is_no_worse(own.outcome.objective, theirs.outcome.objective)
        for own, theirs in zip(results, ipopt or (), strict=False)
        if theirs.certified
    ]
    return {
        "certified": float(np.mean([result.certified for result in results])),
        "time_ms": spread(milliseconds(results)),
        "steps": spread(result.outcome.steps for result in results),
        "no_worse_than_ipopt": float(np.mean(no_worse)) if no_worse else None,
        "solved_by": dict(Counter(r.solved_by for r in results if r.certified and r.solved_by)),
        "claimed_but_uncertified": sum(r.outcome.claimed and not r.certified for r in results),
        "crashed_or_hung": sum(result.outcome.point is None for result in results),
    }


def machine() -> dict[str, Any]:
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        processor = Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0].strip("\t :")
    return {
        "processor": processor,
        "cores": len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count(),
        "load_average": os.getloadavg()[0],
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "versions": {"lisco": __version__} | {name: version(name) for name in ("casadi", "llvmlite", "numpy")},
    }


def number(value: float | None, suffix: str = "") -> str:
    if value is None or np.isnan(value):
        return "-"
    return (f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}") + suffix


def percent(share: float | None) -> str:
    """Rounded down, so that only every point reads as 100%."""
    return "-" if share is None else f"{np.floor(1e4 * share + 1e-6) / 100:g}%"


def _share(share: float | None, points: int) -> str:
    return percent(share) if share is None or points >= FEWEST_POINTS else share_text(share, points)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Markdown that also lines up in a terminal."""
    lines = [list(header), *([str(cell).replace("|", "\\|") for cell in row] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def describe(summary: Mapping[str, Any]) -> str:
    """The table, and what a reader needs to judge it; then the same for a loop."""
    if not (loop := summary.get("loop")):
        return _describe(summary, "ipopt", "cold")
    heading = f"{loop['description']}. Peers and auto-warm start from the previous solution."
    return f"{_describe(summary, 'ipopt', 'cold')}\n\n{heading}\n\n{_describe(loop, 'ipopt-warm', 'warm')}"


def _describe(summary: Mapping[str, Any], ipopt: str, start: str) -> str:
    solvers, fastest = summary["solvers"], summary["fastest_peer"]
    points = summary["points"]
    enough = points >= FEWEST_POINTS
    compared = round(points * solvers[ipopt]["certified"]) if ipopt in solvers else 0
    header = ["solver", "certified", "median ms", "p99 ms", "max ms", "steps", "p99", "no worse", "vs ipopt"]
    rows = [
        [
            name,
            _share(own["certified"], points),
            number(own["time_ms"]["median"]),
            number(own["time_ms"]["p99"] if enough else None),
            number(own["time_ms"]["max"]),
            number(own["steps"]["median"]),
            number(own["steps"]["p99"] if enough else None),
            _share(own["no_worse_than_ipopt"], compared),
            number(own["speedup_over_ipopt"] if enough else None, "×"),
            number(own["speedup_over_fastest_peer"] if enough else None, "×"),
        ]
        for name, own in solvers.items()
    ]
    notes = [
        f"{points} points in blocks of {summary['block']}, on one thread, judged at "
        f"{summary['tolerance']:g}. Dropped: {summary['dropped']} that no solver certified.",
        f"No worse: certified with an objective no worse than {start} IPOPT's, of the points that it certified.",
        f"Fastest peer that certifies {percent(RELIABLE)}: {fastest or 'none'}."
        if enough
        else f"Ratios and percentiles need {FEWEST_POINTS} points.",
    ]
    if "auto" in solvers:
        counts = ", ".join(f"{stage} {count}" for stage, count in solvers["auto"]["solved_by"].items())
        notes.append(f"auto was solved by: {counts or 'nothing'}.")
    if floor := summary.get("floor"):
        notes.append(
            f"The floor, {'one predictor pass' if floor['trained'] else 'the initial guess'} and one certificate: "
            f"{number(floor['call_ms'])} ms for the call, {number(floor['compiled_ms'])} ms of it in compiled code."
            + f" auto takes {number(solvers['auto']['time_ms']['median'] / floor['call_ms'])} times that."
            * enough
        )
    if batch := summary.get("batch"):
        distinct = min(points, batch["size"])
        ratio = f"{number(batch['ratio'])} of" if distinct >= FEWEST_POINTS else "against"
        notes.append(
            f"A batch of {batch['size']} on {summary['machine']['cores']} core(s): "
            f"{number(batch['batch_ms_per_instance'])} ms per instance, {ratio} single calls "
            f"({number(batch['single_ms_per_instance'])} ms); {_share(batch['certified'], batch['size'])} certified."
        )
    for name, own in solvers.items():
        remarks = [own["setup"]] if "setup" in own else []
        if own["claimed_but_uncertified"]:
            remarks.append(f"{own['claimed_but_uncertified']} successes by its own flag were not certified")
        if own["crashed_or_hung"]:
            remarks.append(f"{own['crashed_or_hung']} solves crashed or hung")
        notes += [f"{name}: {'; '.join(remarks)}."] if remarks else []
    listed = "\n".join(f"- {note}" for note in notes + summary["notes"])
    return f"{table([*header, 'vs fastest peer'], rows)}\n\n{listed}"

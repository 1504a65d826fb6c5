"""From an evaluation to the report that users read."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from lisco_core.options import DEFAULT_TOLERANCE
from lisco_core.results.report import FEWEST_POINTS, Gain, LoopReport, Report, RouteReport, share_text
from lisco_core.solving import routes
from lisco_core.training.evaluate.evaluation import Evaluation
from lisco_core.training.evaluate.measuring import Outcomes

_MANY_UNSOLVED = 0.2  # of the held-out points, for a warning


def route_report(outcomes: Outcomes) -> RouteReport:
    steps, milliseconds = np.percentile(outcomes.steps, [50, 99]), np.percentile(1e3 * outcomes.seconds, [50, 99])
    return RouteReport(
        points=outcomes.points,
        certified=float(outcomes.within_tolerance.mean()),
        timed_out=int((outcomes.status == "time_limit").sum()),
        median_steps=steps[0],
        p99_steps=steps[1],
        median_time_ms=milliseconds[0],
        mean_time_ms=1e3 * outcomes.seconds.mean(),
        p99_time_ms=milliseconds[1],
        median_kkt_error=float(np.median(np.nan_to_num(outcomes.error, nan=1e300, posinf=1e300))),
    )


def gain_over(auto: Outcomes, other: Outcomes) -> Gain | None:
    """On the points that the other solved, so that its failures do not flatter us."""
    ours, theirs = auto.seconds[: other.points][other.certified], other.seconds[other.certified]
    if len(ours) < FEWEST_POINTS:
        return None
    return Gain(points=len(ours), median=np.median(theirs) / np.median(ours), mean=theirs.mean() / ours.mean())


def times(ratio: float) -> str:
    return f"{ratio:.0f}×" if ratio >= 10 else f"{ratio:.2g}×"


def _summary(refusal: str | None, gains: dict[str, Gain | None]) -> str:
    lines = [f"Training gained nothing: `auto` keeps the untrained route, because {refusal}."] if refusal else []
    for name, gain in gains.items():
        if refusal and name == "untrained":
            continue
        if gain is None:
            lines.append(f"There is no figure against {name}, as under {FEWEST_POINTS} points could be compared.")
        else:
            lines.append(
                f"Against {name}, `auto` is {times(gain.median)} as fast in the median and {times(gain.mean)} in the "
                f"mean, on {gain.points} points."
            )
    return " ".join(lines)


def _unsolved_warnings(result: Evaluation) -> Iterator[str]:
    """Only a solve that ran to its end says anything about the problem."""
    infeasible, timed_out = result.unsolved["infeasible"], result.unsolved["time_limit"]
    for count, what in (
        (infeasible, "were found infeasible"),
        (timed_out, "ran out of time, which says nothing about their feasibility. Give a larger budget"),
        (result.unsolved.total() - infeasible - timed_out, "stayed unsolved, though not found infeasible"),
    ):
        if count > _MANY_UNSOLVED * result.tried:
            yield f"Of the held-out points, {share_text(count / result.tried, result.tried)} {what}."


def make_report(
    result: Evaluation, was_cut_short: bool, was_improving: bool, warnings: Sequence[str] = (), **facts: Any
) -> Report:
    """Advice is given only on evidence: that the run ``was_cut_short``, or the learned step ``was_improving``."""
    settings, rows = result.model.settings, result.rows
    over_untrained, over_ipopt = (gain_over(rows["auto"], rows[name]) for name in ("untrained", "ipopt"))
    table = {name: route_report(outcomes) for name, outcomes in rows.items() if outcomes.points}
    finished = rows["learned"].at(rows["learned"].status != "time_limit")
    warnings = [*warnings, *_unsolved_warnings(result)]
    if result.refusal and was_cut_short:
        warnings.append("The budget ended before the predictor was fitted. Give a larger one.")
    elif was_improving and finished.points >= FEWEST_POINTS and finished.certified.mean() < 0.9:
        warnings.append(
            "The learned solver alone certifies less than 90%, and was still improving. Give a larger budget."
        )
    route = settings.auto_route
    return Report(
        summary=_summary(result.refusal, {"untrained": over_untrained, "IPOPT": over_ipopt}),
        over_untrained=over_untrained,
        over_ipopt=over_ipopt,
        route=routes.describe(route) if route else "untrained",
        rivals=[routes.describe(rival) for rival in settings.rivals],
        learned_step=settings.learned_step or "",
        tolerance=DEFAULT_TOLERANCE,
        held_out=result.tried,
        infeasible=result.unsolved["infeasible"] / max(result.tried, 1),
        unsolved=result.unsolved,
        untrained=table.pop("untrained", None),
        routes=table,
        auto_learned_steps=sum(stage.steps for stage in route if stage.kind == "learned"),
        auto_second_start=bool(settings.rivals),
        warnings=warnings,
        **facts,
    )


def with_loop(report: Report, loop: LoopReport, leads: bool) -> Report:
    """It ``leads`` where a loop is what the user has trained for."""
    if not leads:
        return report.model_copy(update={"loop": loop, "summary": f"{report.summary} In a stream: {loop.summary}"})
    gains = {"over_untrained": loop.over_untrained, "over_ipopt": loop.over_ipopt}
    return report.model_copy(
        update={"loop": loop, "summary": f"{loop.summary} In cold solves: {report.summary}"} | gains
    )

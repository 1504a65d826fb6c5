"""From an evaluation to the report that users read."""

from typing import Any

import numpy as np

from lisco_core.solving import routes
from lisco_core.solving.report import Gain, Report, RouteReport
from lisco_core.solving.request import DEFAULT_TOLERANCE
from lisco_core.training.evaluation import Evaluation
from lisco_core.training.measuring import Outcomes


def _row(outcomes: Outcomes) -> RouteReport:
    steps, milliseconds = np.percentile(outcomes.steps, [50, 99]), np.percentile(1e3 * outcomes.seconds, [50, 99])
    return RouteReport(
        points=outcomes.points,
        certified=float((outcomes.certified & (outcomes.error <= DEFAULT_TOLERANCE)).mean()),
        median_steps=steps[0],
        p99_steps=steps[1],
        median_time_ms=milliseconds[0],
        mean_time_ms=1e3 * outcomes.seconds.mean(),
        p99_time_ms=milliseconds[1],
        median_kkt_error=float(np.median(np.nan_to_num(outcomes.error, nan=1e300, posinf=1e300))),
    )


def _gain(auto: Outcomes, other: Outcomes) -> Gain | None:
    """On the points that the other solved, so that its failures do not flatter us."""
    ours, theirs = auto.seconds[: other.points][other.certified], other.seconds[other.certified]
    if not len(ours):
        return None
    return Gain(points=len(ours), median=np.median(theirs) / np.median(ours), mean=theirs.mean() / ours.mean())


def _summary(refusal: str | None, gains: dict[str, Gain | None]) -> str:
    def times(ratio: float) -> str:
        return f"{ratio:.0f}×" if ratio >= 10 else f"{ratio:.2g}×"

    lines = [f"Training gained nothing: `auto` keeps the untrained route, because {refusal}."] if refusal else []
    for name, gain in gains.items():
        if gain is None:
            lines.append(f"There is no figure against {name}, as it was not set up in time or solved no point.")
        elif not (refusal and name == "untrained"):
            lines.append(
                f"Against {name}, `auto` is {times(gain.median)} as fast in the median and {times(gain.mean)} in the "
                f"mean, on {gain.points} point{'s' * (gain.points != 1)}."
            )
    return " ".join(lines)


def make_report(result: Evaluation, was_cut_short: bool, was_improving: bool, **facts: Any) -> Report:
    """Advice is given only on evidence: that the run ``was_cut_short``, or the learned step ``was_improving``."""
    settings, rows = result.model.settings, result.rows
    over_untrained, over_ipopt = (_gain(rows["auto"], rows[name]) for name in ("untrained", "ipopt"))
    table = {name: _row(outcomes) for name, outcomes in rows.items() if outcomes.points}
    infeasible = 1 - len(result.feasible) / result.drawn if result.drawn else 0.0
    warnings = []
    if result.drawn and not len(result.feasible):
        warnings.append("No held-out parameters could be solved.")
    elif infeasible > 0.2:
        warnings.append(f"{infeasible:.0%} of the sampled parameters are infeasible.")
    if result.refusal and was_cut_short:
        warnings.append("The budget ended before the predictor was fitted. Give a larger one.")
    elif was_improving and "learned" in table and table["learned"].certified < 0.9:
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
        learned_step=" and ".join(
            ["stored factors"] * bool(settings.factors) + ["network"] * bool(settings.step_layers)
        ),
        tolerance=DEFAULT_TOLERANCE,
        held_out=result.drawn,
        infeasible=infeasible,
        untrained=table.pop("untrained", None),
        routes=table,
        auto_learned_steps=sum(stage.steps for stage in route if stage.kind == "learned"),
        auto_second_start=bool(settings.rivals),
        warnings=warnings,
        **facts,
    )

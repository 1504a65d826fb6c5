"""The log of a solve says what each step was, and why it was no longer."""

import pytest

import lisco_core
from lisco_core import Answer, LiscoError


def solve(minimize, x, constraints=None, **options):
    document = {"name": "p", "variables": {"x": x}, "minimize": minimize, "constraints": constraints or {}}
    return lisco_core.load(document).solve(trace=True, **options)


def test_a_step_out_of_the_domain_is_halved():
    """From 2.5, Newton's step on x − log x is −3.75."""
    start, step, *_ = solve("x - log(x)", {"initial": 2.5}).trace
    assert (start["method"], start["step_length"], start["kkt_error"]) == ("guess", None, pytest.approx(0.6))
    assert (step["stage"], step["method"]) == ("newton", "interior")
    assert (step["step_length"], step["rejection"]) == (0.5, "not_finite")


def test_conflicting_limits_end_in_restoration():
    answer = solve("x", {"lower": 2, "initial": 5}, {"disc": "x**2 <= 1"})
    assert answer.status == "infeasible"
    assert len(answer.trace) == 1 + sum(answer.iterations.values())
    end = next(entry for entry in answer.trace if entry["stop"])
    assert (end["method"], end["stop"]) == ("restoration", "least_violation")
    assert "limit_ahead" in {entry["rejection"] for entry in answer.trace}


def test_the_limit_on_steps_is_named_in_the_table_of_any_answer():
    answer = solve("x**4", {"initial": 5}, max_iterations=2)
    assert [entry["stop"] for entry in answer.trace] == [None, None, "step_limit"]
    lines = answer.format_trace().splitlines()
    assert lines[1].split() == ["0", "guess", "5.00e+02", "0.00e+00", "-"]
    assert lines[3].split()[-3:] == ["1.00e+00", "stop:", "step_limit"]
    assert Answer.from_dict(answer.to_dict()).format_trace().splitlines() == lines


def test_ipopts_iterates_have_the_same_fields():
    answer = solve("x**4", {"lower": 1, "initial": 5}, method="ipopt")
    assert {tuple(entry) for entry in answer.trace} == {tuple(answer.trace[0])}
    assert answer.trace[-1]["method"] == "ipopt"


def test_an_answer_without_a_trace_says_how_to_get_one():
    with pytest.raises(LiscoError, match="trace=True"):
        lisco_core.load("double_integrator").solve([1, 1]).format_trace()

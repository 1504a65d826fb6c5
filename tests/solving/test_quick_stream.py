import numpy as np

import lisco_core


def test_an_attempt_that_gives_up_leaves_no_trace():
    """Audits and unsolved calls come out as on a plain stream, although each is begun twice."""
    solver = lisco_core.load("double_integrator")
    plain, quick = solver.stream(), solver.stream()
    states = np.column_stack([3 * np.sin(np.arange(600) / 9), np.cos(np.arange(600) / 7)])
    states[[100, 200, 201]] = 10
    handed_over = []
    for p in states:
        if (answer := quick.solve_quickly(p)) is None:
            handed_over.append(answer := quick.solve(p))
        expected = plain.solve(p)
        assert (answer.status, answer.stages, answer.iterations) == (
            expected.status,
            expected.stages,
            expected.iterations,
        )
    assert len(handed_over) < 300
    assert {answer.status for answer in handed_over[1:] if "interior" in answer.stages} == {"solved", "infeasible"}

"""Short ways to state a small problem and to insist on its solution."""

import json
from importlib.resources import files

import lisco_core

DOUBLE_INTEGRATOR = json.loads(files("lisco_core").joinpath("builtin/double_integrator.json").read_text())


def problem(minimize, variables, parameters=None, **constraints):
    variables = variables if isinstance(variables, dict) else {name: {} for name in variables}
    document = {"name": "case", "minimize": minimize, "variables": variables, "constraints": constraints}
    return lisco_core.load(document | {"parameters": parameters})


def starting(**initial):
    return {name: {"initial": value} for name, value in initial.items()}


def solved(solver, parameters=None, **options):
    answer = solver.solve(parameters or {}, **options)
    assert answer.status == "solved", answer.message
    assert answer.certificate.kkt_error <= 1e-6
    return answer

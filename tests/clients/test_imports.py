"""A program that only calls a server loads neither CasADi nor the solver."""

import subprocess
import sys

from tests.support.server import Server

PROGRAM = """
import sys
import numpy as np, pandas as pd
from lisco_core import Answer, Certificate, Client, UncertifiedError, plot, to_csv, to_table

with Client(sys.argv[1], "") as client:
    answer = client.solve("double_integrator", {"x_init": np.array([3.0, 1.0])})
    assert client.verify("double_integrator", {"x_init": [3, 1]}, answer.primal, answer.dual).certified
    frame = pd.DataFrame({"x_init[0]": [3, 2], "x_init[1]": [1, 1]})
    assert client.solve_batch("double_integrator", frame).to_table()["status"] == ["solved"] * 2
print(*sys.modules)
"""
HEAVY = {"casadi", "llvmlite", "torch", "lisco_core.solving", "lisco_core.codegen", "lisco_core.core"}


def test_client_imports_nothing_heavy(tmp_path):
    with Server(tmp_path) as server:
        loaded = subprocess.check_output([sys.executable, "-c", PROGRAM, server.url], text=True).split()
    assert "lisco_core.client" in loaded
    assert not HEAVY & set(loaded)

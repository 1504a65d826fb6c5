"""The client reads labels as the library does."""

from decimal import Decimal
from fractions import Fraction

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from pytest import approx

from lisco_core.client import Client
from lisco_core.errors import InvalidInputError
from tests.support.api import OBJECTIVE
from tests.support.server import Server

STATE = pd.Series({"x_init[1]": 1, "x_init[0]": 3})
FRAME = pd.DataFrame([STATE, STATE])


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("labels"), max_batch=700) as server, Client(server.url, "") as connected:
        yield connected


@pytest.mark.parametrize(
    "given",
    [
        {"x_init": STATE},
        STATE,
        FRAME.iloc[:1],
        [3, 1],
        np.array([3.0, 1]),
        ca.DM([3, 1]),
        {"x_init": [Decimal(3), Fraction(1)]},
        {"x_init": range(3, 0, -2)},
    ],
)
def test_one_instance(client, given):
    assert client.solve("double_integrator", given).objective == approx(OBJECTIVE, abs=1e-4)


@pytest.mark.parametrize(
    "given",
    [
        FRAME,
        {"x_init": FRAME},
        [STATE, {"x_init": STATE}],
        np.array([[3, 1]] * 2),
        [(3, 1), STATE],
        {0: STATE, 1: [3, 1]}.values(),
    ],
)
def test_batch(client, given):
    answers = client.solve_batch("double_integrator", given, alias="default")
    assert [answer.objective for answer in answers] == approx([OBJECTIVE] * 2, abs=1e-4)


def test_start_and_point_to_verify(client):
    answer = client.solve("double_integrator", STATE)
    primal = answer.primal | {"x": pd.DataFrame(answer.primal["x"][:, ::-1], columns=["x[1]", "x[0]"])}
    assert client.verify("double_integrator", STATE, primal, answer.dual).certified
    warm = client.solve("double_integrator", STATE, initial={"primal": primal, "dual": answer.dual})
    assert (
        warm.solved_by == client.solve("double_integrator", STATE, initial=answer, outputs="u").solved_by == "initial"
    )


def test_a_batch_goes_in_parts_that_the_server_takes(client):
    states = np.linspace([-3, -1], [3, 1], 2100)
    answers = client.solve_batch("double_integrator", states, outputs="x")
    assert np.array([answer.primal["x"][0] for answer in answers]) == approx(states, abs=1e-6)
    states[2050, 1] = np.nan
    with pytest.raises(InvalidInputError, match=r"parameters\[2050\]\.x_init"):
        client.solve_batch("double_integrator", {"x_init": states})


def test_labels_that_contradict_their_positions_are_refused(client):
    with pytest.raises(InvalidInputError, match=r"parameters\.x_init: the labels are out of order"):
        client.solve("double_integrator", {"x_init": STATE.set_axis([1, 0])})
    with pytest.raises(InvalidInputError, match=r"samples\.x_init: the labels are out of order"):
        client.train("double_integrator", samples={"x_init": pd.DataFrame(np.eye(2), columns=[1, 0])})

"""Pickles that releases wrote, about min (x − p)² with x ≤ 1 at p = 2. Those files must never be made anew."""

import pickle

import pytest
from pytest import approx

from lisco_core import Answer, Certificate
from lisco_core.results.report import Report
from tests.support.released import unpacked


def pickled_by(release):
    return pickle.loads(unpacked(f"objects-{release}.pickle"))


@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_answer_certificate_and_report(release):
    answer, certificate, report = map(pickled_by(release).get, ("answer", "certificate", "report"))
    assert (type(answer), type(certificate), type(report)) == (Answer, Certificate, Report)
    assert answer.to_dict()["primal"] == approx({"x": 1}, abs=1e-5)
    assert certificate.certified
    assert report.routes["auto"].certified == 1


def test_batch_and_solver():
    objects = pickled_by("0.2")
    assert objects["answers"].to_table()["x"] == approx([0.5, 1], abs=1e-5)
    assert objects["solver"].solve({"p": 0.3}).primal["x"] == approx(0.3, abs=1e-5)


def test_stand_in_keeps_its_model():
    stand_in = pickled_by("0.2")["nlpsol"]
    assert stand_in.stats()["success"]
    assert stand_in.solver.report.steps == 30
    assert float(stand_in(p=0.3, ubg=1)["x"]) == approx(0.3, abs=1e-5)
    assert repr(stand_in) == "Nlpsol('solver', trained, 32 solved calls)"

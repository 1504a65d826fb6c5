"""The cart-pole as an FMI unit, and on other processors."""

import zipfile

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from pytest import approx

import lisco_core
from benchmarks.export import boards
from examples import cart_pole
from lisco_core.core import compiler
from tests.export.test_folder import ODD
from tests.support.server import need


def test_fmpy_validates_the_unit_and_balances_the_pole_with_it(pole, tmp_path):
    path = str(pole.export(tmp_path, format="fmu").path)
    assert validate_fmu(path) == []
    description = fmpy.read_model_description(path)
    at = {variable.name: variable.valueReference for variable in description.modelVariables}
    inputs, state = [at[f"x_init[{k}]"] for k in range(1, 5)], np.array([0.8, 0.4, 0, 0])
    unit = fmpy.instantiate_fmu(fmpy.extract(path, tmp_path / "unit"), description)
    unit.setupExperiment(startTime=0)
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    for k in range(100):
        unit.setReal(inputs, state)
        unit.doStep(k * cart_pole.TIME_STEP, cart_pole.TIME_STEP)
        force, objective = unit.getReal([at["force[1]"], at["objective"]])
        assert unit.getBoolean([at["certified"]]) == [True]
        if k % 25 == 0:
            assert objective == approx(pole.solve(state, method="ipopt").objective, rel=1e-5, abs=1e-7)
        state = cart_pole.plant(state, force)
    assert abs(state).max() < 0.01

    unit.setReal(inputs, [5, 0, 0, 0])  # off the rail, and too far to be back in one step
    assert unit.getBoolean([at["certified"]]) == [False]
    unit.setReal(inputs, [np.nan, 0, 0, 0])
    with pytest.raises(FMICallException):
        unit.doStep(5, cart_pole.TIME_STEP)
    unit.terminate()
    unit.freeInstance()


def test_without_a_compiler_a_unit_has_its_sources_and_any_names_are_valid(tmp_path, monkeypatch):
    def none():
        raise OSError("there is no C compiler")

    monkeypatch.setattr(compiler, "any_compiler", none)
    solver = lisco_core.load(ODD | {"parameters": {"certified": {"shape": [2, 2], "default": 1}}})
    with pytest.warns(lisco_core.LiscoWarning, match="only its sources"):
        path = solver.export(tmp_path / "odd.fmu", format="fmu").path
    assert validate_fmu(str(path)) == [] and "sources/fmu.c" in zipfile.ZipFile(path).namelist()
    description = fmpy.read_model_description(str(path))
    assert description.description == ODD["description"].replace("\x01", "\ufffd")
    assert [(each.name, each.start) for each in description.modelVariables][1] == ("certified_2[1,2]", "1.0")


def test_the_small_form_fits_a_cortex_m7_and_its_sizes_were_foretold(pole, tmp_path):
    for program in boards.CORTEX_PROGRAMS:
        need(program, "apt install gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-system-arm")
    exported = pole.export(tmp_path, small=True)
    measured = boards.on_cortex_m7(tmp_path, exported.name)
    assert measured["self-test"] == "cart_pole: 41 of 41 checks on 8 points have passed."
    assert measured["ram"] + measured["stack"] <= 128_000 and measured["flash"] <= 512_000
    # The program also has printf, its points and a second result.
    assert (measured["flash"], measured["ram"]) == approx(exported.sizes[:2], rel=0.15)
    assert measured["stack"] <= exported.sizes.stack


def test_the_self_test_passes_on_aarch64(pole, tmp_path):
    for program in boards.AARCH64_PROGRAMS:
        need(program, "apt install gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user-static")
    assert boards.on_aarch64(tmp_path, pole.export(tmp_path).name).endswith("41 of 41 checks on 8 points have passed.")

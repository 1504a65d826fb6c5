"""The reference lists every public name, with its signature."""

import inspect
from pathlib import Path

import pytest

import lisco_core
from lisco_core import Client, Solver
from lisco_core.options import DEFAULTS

PAGE = (Path(__file__).parents[2] / "docs/reference.md").read_text("utf-8")


def section(title):
    return PAGE.split(f"\n## {title}\n")[1].split("\n## ")[0]


def entry(name, value):
    """As the page writes it: without types or ``self``, and with a solve's options as ``**options``."""
    if not (inspect.isfunction(value) or value in (Solver, Client)):
        return f"`{name}`"
    signature = inspect.signature(value)
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"]
    if DEFAULTS.keys() <= signature.parameters.keys():
        parameters[-len(DEFAULTS) :] = [inspect.Parameter("options", inspect.Parameter.VAR_KEYWORD)]
    return f"`{name}{inspect.Signature(parameters)}`"


@pytest.mark.parametrize("name", lisco_core.__all__)
def test_exported_name(name):
    assert entry(name, getattr(lisco_core, name)) in PAGE


@pytest.mark.parametrize("kind", [Solver, Client])
def test_public_methods(kind):
    entries = [entry(name, value) for name, value in vars(kind).items() if not name.startswith("_")]
    assert [each for each in entries if each not in section(kind.__name__)] == []


def test_options_of_a_solve():
    assert [name for name in DEFAULTS if f"`{name}`" not in section("Solver")] == []

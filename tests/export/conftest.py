from pathlib import Path

import pytest

import lisco_core
from examples import cart_pole


@pytest.fixture(scope="session")
def mixed():
    return lisco_core.load(Path(__file__).parents[1] / "registry" / "released" / "mixed-2.lisco")


@pytest.fixture(scope="session")
def pole():
    return lisco_core.train(cart_pole.document(), steps=40, progress=False)

import json

import numpy as np
import pandas as pd
from pytest import approx

from tests.problems.test_logs import TANK, WRITERS, written
from tests.support.api import OBJECTIVE


def test_a_log_solves_in_every_format(lisco):
    for suffix in WRITERS:
        path = written(pd.DataFrame({"x_init[1]": [1, 0], "x_init[0]": [3, 0]}), suffix)
        results = json.loads(lisco("solve", "double_integrator", "--parameters", path).out)["results"]
        assert [result["objective"] for result in results] == approx([OBJECTIVE, 0], abs=1e-4)


def test_a_log_with_one_step_of_a_forecast_in_each_row_trains(lisco, tmp_path):
    (tmp_path / "tank.json").write_text(json.dumps(TANK))
    values = np.random.default_rng(0).uniform(1, 2, (40, 4))
    path = written(pd.DataFrame(values, columns=["price", "goal[0]", "goal[1]", "level_init"]), "parquet")
    run = lisco("train", "tank.json", "--samples", path, "--steps", 2)
    assert run.code == 0 and "Saved tank.lisco" in run.out, run.err

import numpy as np
import pytest

from lisco_core.bench.certification import Result
from lisco_core.bench.child import PeerResult
from lisco_core.bench.measuring import Measurement
from lisco_core.bench.setups import Setup
from lisco_core.bench.summary import describe, summarise
from lisco_core.bench.trial import Choice


@pytest.mark.parametrize(
    ("points", "row"),
    [(19, ["19 of 19", "-", "18 of 18", "-", "-"]), (21, ["100%", "1000", "100%", "8×", "-"])],
)
def test_printed_shares_and_ratios_need_twenty_points(points, row):
    def results(seconds, errors):
        return [Result(PeerResult(seconds, seconds, None, 1), error) for error in errors]

    measured = {"auto": results(1, [0] * points), "ipopt": results(8, [1] + [0] * (points - 1))}
    choices = {"ipopt": Choice(Setup.first("ipopt"), 1, [])}
    printed = describe(summarise(Measurement(np.zeros((points, 1)), 0, 1, measured, choices)))
    cells = [cell.strip() for cell in printed.splitlines()[2].split("|")]
    assert [cells[k] for k in (2, 4, 8, 9, 10)] == row
    assert ("%" in printed) == (points >= 20)

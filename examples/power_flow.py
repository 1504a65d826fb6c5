"""AC optimal power flow for a MATPOWER or pandapower case file, and its prices and loading over a day."""

import sys
from pathlib import Path

import common
import numpy as np

from lisco_core import LiscoError, grid

DAY = 0.8 - 0.2 * np.cos(2 * np.pi * (np.arange(24) - 4) / 24)  # each hour's load, as a share of the peak
SHOWN = 6  # curves that get a colour and a name


def plot_day(case: Path, peak: float, path: Path) -> None:
    tables = grid.Study(case, {"load_scale": peak * DAY}).run()
    for (hour, _), reason in tables["cases"].reason.dropna().items():
        print(f"Hour {hour}: {reason}")
    figure = common.figure(figsize=(8, 6))
    labels = {"price": "nodal price ($/MWh)", "loading_percent": "loading (% of the limit)"}
    for axes, (name, label) in zip(figure.subplots(2, sharex=True), labels.items(), strict=True):
        table = tables[name].droplevel("outage").dropna(axis=1, how="all")
        axes.plot(table, color="lightgrey", linewidth=0.5)
        for element in table.max().nlargest(SHOWN).index:
            axes.plot(table[element], label=element.replace("$", r"\$"))
        axes.set(ylabel=label, xlabel="hour")
        axes.label_outer()
        if table.size:
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(path)
    print(f"Wrote {path}")


def main() -> None:
    parser = common.make_parser(__doc__)
    parser.add_argument("case", type=Path, help="a MATPOWER .m or .mat file, or pandapower's JSON")
    parser.add_argument("--load", type=float, default=1.0, metavar="FACTOR", help="scale every load")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="plot a day with that load as its peak")
    arguments = parser.parse_args()
    try:
        problem = grid.document(arguments.case)
        solver = common.make_solver(problem, arguments)
        if arguments.plot:
            plot_day(arguments.case, arguments.load, arguments.plot)
    except (LiscoError, OSError) as error:
        sys.exit(f"{arguments.case}: {error}")

    loads = {name: arguments.load * np.array(part["default"]) for name, part in problem["parameters"].items()}
    scale = {"load_scale": loads.pop("load_scale")}  # which a bundle may lack
    answer = common.require_solved(solver.solve(scale if "load_scale" in solver.parameter_names else loads))
    prices, voltages = answer.dual["constraints"]["active_balance"], answer.primal["vm"]
    print(f"Cost {answer.objective:.1f} $/h, {common.summary(answer)}")
    print(f"Generation {answer.primal['pg'].sum():.1f} MW for a load of {np.sum(loads.get('pd', 0)):.1f} MW")
    print(f"Voltages from {voltages.min():.3f} to {voltages.max():.3f} per unit")
    print(f"Nodal prices from {prices.min():.2f} to {prices.max():.2f} $/MWh")


if __name__ == "__main__":
    main()

"""Pictures of a measurement."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np

from lisco_core.bench.measuring import Measurement
from lisco_core.bench.summary import milliseconds
from lisco_core.errors import InvalidInputError
from lisco_core.problems.nlp import Vector


def new_figure(width: float = 7, height: float = 4) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InvalidInputError.at("--plots", "needs matplotlib: pip install matplotlib") from None
    return Figure((width, height), dpi=110, layout="constrained")


def png(figure: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def draw_speedups(axes: Any, ratios: Mapping[str, Vector]) -> None:
    """Histograms of cold IPOPT's time over each solver's, point by point."""
    ratios = {name: values[np.isfinite(values)] for name, values in ratios.items()}
    every = np.concatenate([[1.0], *ratios.values()])
    bins = np.geomspace(every.min() / 1.2, every.max() * 1.2, 60)
    for name, values in ratios.items():
        axes.hist(values, bins, alpha=0.55, label=f"{name} (median {np.median(values):.3g}×)")
    axes.axvline(1, color="grey", linestyle="dashed")
    axes.set(xscale="log", xlabel="speed-up over cold IPOPT", ylabel="points")
    axes.legend(fontsize="small")


def plots(measurement: Measurement, title: str) -> dict[str, bytes]:
    """PNG files by name: the share certified within a time, and the speed-ups if cold IPOPT ran."""
    results, count = measurement.results, len(measurement.points)
    figure = new_figure(8)
    axes = figure.subplots()
    longest = np.nanmax([milliseconds(own) for own in results.values()])
    for name, own in results.items():
        times = np.sort(milliseconds(result for result in own if result.certified))
        shares = 100 * np.arange(len(times) + 1) / count
        edges = np.r_[times[:1], times, longest][: len(shares) + 1]
        style = "dashed" if name in measurement.choices else "solid"
        axes.step(edges, np.r_[shares, shares[-1]][: len(edges)], where="post", linestyle=style, label=name)
    axes.set(xscale="log", xlabel="time (ms)", ylabel="certified within that time (%)", title=title)
    figure.legend(loc="outside right center")
    files = {"times.png": png(figure)}

    ours = [name for name in results if name not in measurement.choices]
    if "ipopt" in results and ours:
        figure = new_figure()
        axes = figure.subplots()
        draw_speedups(axes, {n: milliseconds(results["ipopt"]) / milliseconds(results[n]) for n in ours})
        axes.set(title=title)
        files["speedups.png"] = png(figure)
    return files

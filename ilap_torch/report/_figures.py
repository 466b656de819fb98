"""This module holds the figures of one setting."""

import textwrap
from collections.abc import Iterator
from math import ceil
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ilap_torch.report._runs import Scenario
from ilap_torch.report._statistics import growth_exponent
from ilap_torch.report._style import line_styles

REFERENCE: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1.1}
# More points would hide each other, and make the page large.
_MOST_POINTS = 1500
# A moving average over so many rounds shows the trend through the noise of single rounds.
_SMOOTHING = 20
# A figure is so many inches wide, which fits a paper's text.
_WIDTH = 5.6
# How many characters of legend fit across a figure.
_LEGEND_WIDTH = 66


def figures(scenario: Scenario) -> Iterator[tuple[str, str, Figure]]:
    """Return each figure with its file name and its caption."""
    for suffix, case in (("", "nobody may reject"), ("_with_rejections", "users may reject")):
        axes = new_axes("Round", "Welfare")
        _bands(
            axes, scenario, [run.by_round("optimal_welfare") - run.by_round(f"regret{suffix}") for run in scenario.runs]
        )
        _reference(axes, scenario, "optimal_welfare", "optimum")
        yield _finished(axes, scenario, f"welfare{suffix}", f"Welfare, {case}")

    for suffix, case in (("", "nobody may reject"), ("_with_rejections", "users may reject")):
        axes = new_axes("Round", "Instability")
        _bands(axes, scenario, [run.by_round(f"instability{suffix}") for run in scenario.runs])
        yield _finished(axes, scenario, f"instability{suffix}", f"Instability, {case}")

    axes = new_axes("Round", "Cumulative regret")
    _bands(axes, scenario, [run.by_round("regret").cumsum() for run in scenario.runs])
    yield _finished(axes, scenario, "regret", "Cumulative regret")
    yield _finished(_log_regret(scenario), scenario, "regret_log", "Cumulative regret and its growth exponent")

    # In a dynamic market these jump from round to round, which would hide the lines behind each other.
    if scenario.runs[0].config.get("market.dynamic"):
        window = _SMOOTHING
    else:
        window = 1
    averaged = f", mean of the last {window} rounds" if window > 1 else ""
    axes = new_axes("Round", "Mean offered price")
    _bands(axes, scenario, [run.by_round("offered_price", window) for run in scenario.runs])
    _reference(axes, scenario, "true_price", "true equilibrium", window)
    yield _finished(axes, scenario, "prices", f"Offered prices{averaged}")
    yield _finished(_price_scatter(scenario), scenario, "prices_by_item", "Each item's price in the last saved round")

    axes = new_axes("Round", "Rejected offers")
    _bands(axes, scenario, [run.by_round("rejections", window) for run in scenario.runs])
    yield _finished(axes, scenario, "rejections", f"Rejections{averaged}")

    if all("revenue" in run.metrics for run in scenario.runs):
        axes = new_axes("Round", "Revenue")
        _bands(axes, scenario, [run.by_round("revenue", window) for run in scenario.runs])
        _reference(axes, scenario, "optimal_welfare", "bound: the worth of the best allocation", window)
        yield _finished(axes, scenario, "revenue", f"Revenue{averaged}")


def new_axes(across: str, up: str) -> Axes:
    axes = Figure(layout="constrained").add_subplot(xlabel=across, ylabel=up)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    return axes


def _bands(axes: Axes, scenario: Scenario, tables: list[pd.DataFrame]) -> None:
    """Draw each run's mean over instances, in a band of one standard deviation."""
    for run, table, style in zip(scenario.runs, tables, line_styles(scenario.runs), strict=True):
        mean = table.mean(axis=1)
        deviation = table.std(axis=1).fillna(0)
        axes.plot(mean, label=_literal(run.label), **style)
        low = (mean - deviation).clip(lower=min(table.min(axis=None), 0))
        axes.fill_between(mean.index, low, mean + deviation, color=style["color"], alpha=0.13, linewidth=0)


def _reference(axes: Axes, scenario: Scenario, metric: str, label: str, window: int = 1) -> None:
    """Draw a dashed line for each distinct set of markets."""
    longest = {(run.world, run.config["seed"]): run for run in sorted(scenario.runs, key=lambda run: len(run.metrics))}
    for place, run in enumerate(longest.values()):
        axes.plot(run.by_round(metric, window).mean(axis=1), label=None if place else label, **REFERENCE)


def _log_regret(scenario: Scenario) -> Axes:
    axes = new_axes("Round", "Cumulative regret")
    for run, style in zip(scenario.runs, line_styles(scenario.runs), strict=True):
        regret = run.by_round("regret").mean(axis=1).cumsum()
        exponent = growth_exponent(run)
        label = _literal(run.label)
        slope = f": {exponent:.2f}" if np.isfinite(exponent) else ""
        axes.plot(regret[regret > 0], label=label + slope, **style)
        bound = (run.summary or {}).get("bound")
        if bound:
            axes.plot(bound["round"], bound["regret"], "--", color=style["color"], label=f"{label}: theorem's bound")
    if any(len(np.asarray(line.get_xdata())) for line in axes.lines):
        axes.set(xscale="log", yscale="log")
    return axes


def _price_scatter(scenario: Scenario) -> Axes:
    axes = new_axes("True equilibrium price", "Policy's equilibrium price")
    for run, style in zip(scenario.runs, line_styles(scenario.runs), strict=True):
        if run.prices is not None:
            shown = run.prices.iloc[:: ceil(len(run.prices) / _MOST_POINTS)]
            dots = {"color": style["color"], "s": 5, "alpha": 0.45, "linewidths": 0, "rasterized": True}
            axes.scatter(shown["true_price"], shown["equilibrium_price"], label=_literal(run.label), **dots)
    axes.axline((0, 0), slope=1, label="equal", **REFERENCE)
    return axes


def _finished(axes: Axes, scenario: Scenario, name: str, caption: str) -> tuple[str, str, Figure]:
    """Add the title, and a legend below that the figure grows to hold."""
    figure = axes.get_figure(root=True)
    assert figure is not None
    axes.set_title(f"{caption}\n{_literal(scenario.title)}", fontsize=10)
    handles, labels = axes.get_legend_handles_labels()
    columns = min(max(_LEGEND_WIDTH // (max(map(len, labels)) + 6), 1), 4)
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=9, markerscale=2)
    figure.set_size_inches(_WIDTH, 3.7 + 0.2 * ceil(sum(label.count("\n") + 1 for label in labels) / columns))
    return name, caption, figure


def _literal(text: str) -> str:
    """Matplotlib reads $...$ as maths, and hides labels that start with an underscore."""
    wrapped = textwrap.fill(text, _LEGEND_WIDTH - 6).replace("$", r"\$")
    return f" {wrapped}" if text.startswith("_") else wrapped

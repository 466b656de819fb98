"""A backtest's page shows its estimate beside the log's own mean, and how well the model is calibrated."""

import base64
import io
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from ilap_torch.report._figures import REFERENCE, new_axes
from ilap_torch.report._html import write_page

if TYPE_CHECKING:
    from ilap_torch.provider import Backtest

_COLOUR = "#2b6a99"
# The calibration plot has at most so many groups of rows, of at least so many each.
_GROUPS = 10
_LEAST_ROWS = 20


def write_backtest_page(path: Path, result: "Backtest", rows: int, notes: Sequence[str]) -> None:
    figures = {"estimate": _embedded(_estimate(result), 2.0), "calibration": _embedded(_calibration(result), 4.0)}
    write_page(path, "backtest.html", result=result, rows=rows, notes=notes, **figures)


def calibration(predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return, for equal groups of rows by their prediction, its mean, the mean reward and its standard error [3, G]."""
    groups = np.array_split(predicted.argsort(stable=True), np.clip(len(predicted) // _LEAST_ROWS, 1, _GROUPS))
    return np.transpose(
        [(predicted[own].mean(), observed[own].mean(), observed[own].std() / len(own) ** 0.5) for own in groups]
    )


def _estimate(result: "Backtest") -> Axes:
    axes = new_axes("Mean reward of an offered pair", "")
    interval = [[result.estimate - result.low], [result.high - result.estimate]]
    axes.errorbar(result.estimate, 1, xerr=interval, fmt="o", color=_COLOUR, capsize=5)
    axes.plot(result.logged, 0, "s", color="black")
    axes.axvline(result.logged, **REFERENCE)
    axes.set_yticks([0, 1], ["The log", "These offers"])
    axes.set_ylim(-0.6, 1.6)
    return axes


def _calibration(result: "Backtest") -> Axes:
    axes = new_axes("Predicted reward", "Observed reward")
    predicted, observed, errors = calibration(result.predicted, result.observed)
    axes.errorbar(predicted, observed, 2 * errors, fmt="o", color=_COLOUR, capsize=3)
    axes.axline((predicted[0], predicted[0]), slope=1, **REFERENCE)
    return axes


def _embedded(axes: Axes, height: float) -> str:
    figure = axes.get_figure(root=True)
    assert figure is not None
    figure.set_size_inches(5.6, height)
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=150)
    return base64.b64encode(picture.getvalue()).decode()

"""Each algorithm has one colour, in every figure of every report."""

import zlib
from collections import Counter
from typing import Any

from ilap_torch.report._runs import Run

# Paul Tol's "muted" scheme, which stays distinct under the common kinds of colour blindness.
_COLOURS = {
    "cx_ilap": "#332288",
    "lr_ilap": "#882255",
    "cx_bayes": "#117733",
    "lr_bayes": "#AA4499",
    "cx_rwe": "#88CCEE",
    "lr_rwe": "#CC6677",
    "cx_ir": "#44AA99",
    "lr_ir": "#999933",
    "cucb": "#DDCC77",
    "bayes": "#000000",
}
# From Okabe and Ito's scheme, for users' own policies.
_OTHERS = ("#D55E00", "#0072B2", "#E69F00", "#555555")
# Plain dashes are kept for optima and bounds.
_LINES = ("-", ":", "-.", (0, (3, 1, 1, 1, 1, 1)))
_MARKERS = ("", "o", "s", "^", "x")


def colour(algorithm: str) -> str:
    return _COLOURS.get(algorithm) or _OTHERS[zlib.crc32(algorithm.encode()) % len(_OTHERS)]


def line_styles(runs: list[Run]) -> list[dict[str, Any]]:
    """Runs that share a colour differ in their dashes, and then in their markers."""
    styles = []
    used = Counter[str]()
    for run in runs:
        shade = colour(run.algorithm)
        lap, line = divmod(used[shade], len(_LINES))
        used[shade] += 1
        marker = {"marker": _MARKERS[lap % len(_MARKERS)], "markevery": 0.1, "markersize": 4}
        styles.append({"color": shade, "linestyle": _LINES[line], "linewidth": 1.4, **marker})
    return styles

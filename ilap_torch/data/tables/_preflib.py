"""This module reads PrefLib's orders, with or without ties, and its categories, as a row for each pair."""

import re

import pandas as pd

from ilap_torch.core.errors import InputError
from ilap_torch.data.tables._grid import Grid, require_size
from ilap_torch.data.tables._layout import Layout
from ilap_torch.data.tables._words import Words

_TYPE = re.compile(r"^# DATA TYPE: *(\w+)", re.MULTILINE)
_NAME = r"(?m)^# {} NAME (\d+): *(.*\S)"
_GROUP = r"\d+|\{[\d, ]*\}"
_ORDER = re.compile(rf"(\d+) *: *((?:{_GROUP})(?: *, *(?:{_GROUP}))*)")
# Before its 2022 format, a file began with the number of alternatives and a numbered list of them.
_OLD = re.compile(r"\d+\n1, ?[^\n,]*[^\d\n,][^\n]*\n2,.*?\n\d+,\d+,\d+\n", re.DOTALL)


def is_preflib(text: str) -> bool:
    return bool((text.startswith("#") and _TYPE.search(text[:10_000])) or _OLD.match(text[:100_000]))


def parse_preflib(source: str, text: str, layout: Layout, notes: list[str]) -> Grid:
    """Voters count from 1. Tied items share a rank, and so does a category, unless its name is a word with a value."""
    kind = _TYPE.search(text)
    if not kind or kind[1] not in ("soc", "soi", "toc", "toi", "cat"):
        description = f"of type {kind[1]}" if kind else "in the old format"
        raise InputError(
            f"{source} is a PrefLib file {description}. Only orders and "
            "categories in the present format can be read. Save it as a table of user, item, reward."
        )
    names = dict(re.findall(_NAME.format("ALTERNATIVE"), text))
    labels = dict(re.findall(_NAME.format("CATEGORY"), text))
    names = names if len(set(names.values())) == len(names) else {}
    words = Words(layout)
    worded = layout.words() or all(words.kind(label) in ("word", "gap") for label in labels.values())
    labels = {rank: label for rank, label in labels.items() if worded or words.kind(label) == "gap"}
    rows = list[tuple[int, str, str, str]]()
    voters = 0
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip() and not line.startswith("#"):
            order = _ORDER.fullmatch(line.strip())
            if not order:
                raise InputError(f"{source}, line {number}: not a PrefLib order, such as `2: 3,{{1,2}}`.")
            groups = enumerate(re.findall(_GROUP, order[2]), 1)
            ranks = [(item, str(rank)) for rank, group in groups for item in re.findall(r"\d+", group)]
            cells = [(names.get(item, item), labels.get(rank, rank)) for item, rank in ranks]
            count = 3 * (len(rows) + int(order[1]) * len(cells))
            require_size(source, count, count)
            rows += [(number, str(voters + k + 1), *pair) for k in range(int(order[1])) for pair in cells]
            voters += int(order[1])
    table = pd.DataFrame(rows, columns=range(-1, 3)).set_index(-1).astype("str")
    return Grid(source, table, ["voter", "item", "rank"], notes=[*notes, f"PrefLib {kind[1]}"])

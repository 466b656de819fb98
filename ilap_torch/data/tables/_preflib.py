"""PrefLib's files of strict orders, as a grid of choices."""

import re

import pandas as pd

from ilap_torch.core.errors import InputError
from ilap_torch.data.tables._options import Grid
from ilap_torch.data.tables._unpack import require_room

_TYPE = re.compile(r"^# DATA TYPE: *(\w+)", re.MULTILINE)
_NAME = re.compile(r"^# ALTERNATIVE NAME (\d+): *(.*\S)", re.MULTILINE)
_ORDER = re.compile(r"(\d+) *:( *\d+ *(?:, *\d+ *)*)")
# Before its 2022 format, a file began with the number of alternatives and a numbered list of them.
_OLD = re.compile(r"\d+\n1, ?[^\n,]*[^\d\n,][^\n]*\n2,.*?\n\d+,\d+,\d+\n", re.DOTALL)
_BYTES_PER_CELL = 5


def is_preflib(text: str) -> bool:
    return bool((text.startswith("#") and _TYPE.search(text[:10_000])) or _OLD.match(text[:100_000]))


def parse_preflib(source: str, text: str, notes: list[str]) -> Grid:
    """Voters count from 1."""
    kind = _TYPE.search(text)
    if not kind or kind[1] not in ("soc", "soi"):
        raise InputError(
            f"{source} is a PrefLib file {f'of type {kind[1]}' if kind else 'in the old format'}. Only strict orders "
            "(soc and soi) in the present format can be read. Save it as a table of user, item, reward."
        )
    names = dict(_NAME.findall(text))
    names = names if len(set(names.values())) == len(names) else {}
    lines, counts, orders = [], [], []
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip() and not line.startswith("#"):
            if not (order := _ORDER.fullmatch(line.strip())):
                raise InputError(f"{source}, line {number}: not a strict PrefLib order, such as `2: 3,1,2`.")
            lines.append(number)
            counts.append(int(order[1]))
            orders.append([names.get(item.strip(), item.strip()) for item in order[2].split(",")])
    width = max(map(len, orders), default=0)
    require_room(source, sum(counts) * (1 + width) * _BYTES_PER_CELL)
    cells = pd.DataFrame([each + [""] * (width - len(each)) for each in orders], lines, range(1, width + 1), "str")
    cells = cells.loc[cells.index.repeat(counts)]
    cells.insert(0, 0, [str(voter + 1) for voter in range(len(cells))])
    header = ["voter", *(f"choice {place + 1}" for place in range(width))]
    return Grid(source, cells, header, notes=[*notes, "PrefLib orders"], layout="choices")

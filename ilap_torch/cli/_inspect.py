"""`ilap inspect`."""

import json
from argparse import Namespace
from math import fsum

from ilap_torch.cli._output import print_pairs
from ilap_torch.core.errors import InputError
from ilap_torch.data.tables import ReadOptions, read_ratings


def read_options(options: Namespace, columns_option: str = "columns") -> ReadOptions:
    """The reader's options for the table whose columns this flag chooses."""
    columns = getattr(options, columns_option.replace("-", "_"))
    shared = ("encoding", "decimal", "delimiter", "sheet", "layout", "missing", "scale")
    return ReadOptions(columns, columns_option=columns_option, **{name: getattr(options, name) for name in shared})


def execute(options: Namespace) -> None:
    table = read_ratings(options.file, read_options(options)).only_rated()
    rewards = table.rewards
    if not len(rewards):
        raise InputError(f"{options.file} has no ratings. It needs rows of user, item, reward.")
    if options.rows:
        rows = zip(table.users.tolist(), table.items.tolist(), rewards.tolist(), strict=True)
        print_pairs(
            ["reward"], ((table.user_ids[u], table.item_ids[i], repr(r).removesuffix(".0")) for u, i, r in rows)
        )
        return
    counts = {"users": len(table.user_ids), "items": len(table.item_ids), "ratings": len(rewards)}
    sizes = {"min": rewards.min(), "max": rewards.max(), "mean": fsum(rewards) / len(rewards)}
    print(json.dumps({**counts, **sizes, "layout": table.layout, "scale": table.scale}))

"""`ilap inspect`."""

import json
from argparse import Namespace
from math import fsum

from ilap_torch.core.errors import InputError
from ilap_torch.data.tables import ReadOptions, read_ratings


def read_options(options: Namespace, columns_option: str = "columns") -> ReadOptions:
    """The reader's options for the table whose columns this flag chooses."""
    columns = getattr(options, columns_option.replace("-", "_"))
    return ReadOptions(
        columns, options.encoding, options.decimal, options.delimiter, options.sheet, "--", columns_option
    )


def execute(options: Namespace) -> None:
    table = read_ratings(options.file, read_options(options))
    rewards = table.rewards
    if not len(rewards):
        raise InputError(f"{options.file} has no ratings. It needs rows of user, item, reward.")
    counts = {"users": len(table.user_ids), "items": len(table.item_ids), "ratings": len(rewards)}
    print(json.dumps({**counts, "min": rewards.min(), "max": rewards.max(), "mean": fsum(rewards) / len(rewards)}))

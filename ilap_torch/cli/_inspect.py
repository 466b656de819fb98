"""This module runs `ilap inspect`."""

import json
from argparse import Namespace
from math import fsum

from ilap_torch.cli._files import Files
from ilap_torch.cli._output import print_pairs
from ilap_torch.core.errors import InputError

# So many skipped lines are named for each reason, which is enough to find the pattern. All are counted.
_MOST_LINES = 100


def execute(options: Namespace) -> None:
    table = Files(options).ratings()[0].only_rated()
    rewards = table.rewards
    account = table.account
    if not len(rewards):
        raise InputError(f"{options.file} has no ratings. It needs rows of user, item, reward.")
    if options.rows:
        if table.prices is None:
            columns = {"reward": rewards}
        else:
            columns = {"price": table.prices, "bought": rewards}
        numbers = ([repr(number).removesuffix(".0") for number in each.tolist()] for each in columns.values())
        users = map(table.user_ids.__getitem__, table.users)
        items = map(table.item_ids.__getitem__, table.items)
        print_pairs(list(columns), zip(users, items, *numbers, strict=True))
        return
    counts = {"users": len(table.user_ids), "items": len(table.item_ids), "ratings": len(rewards)}
    sizes = {"min": rewards.min(), "max": rewards.max(), "mean": fsum(rewards) / len(rewards)}
    skipped = {reason: {"rows": len(lines), "lines": lines[:_MOST_LINES]} for reason, lines in account.skipped.items()}
    reading = {"layout": table.layout, "scale": table.scale, "roles": account.roles}
    periods = {"periods": table.periods} if table.periods else {}
    print(json.dumps(counts | sizes | reading | periods | {"rows": {"used": account.used, "skipped": skipped}}))

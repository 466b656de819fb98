"""This module runs `ilap solve`."""

import logging
from argparse import Namespace

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ilap_torch.cli._files import Files
from ilap_torch.cli._publisher import Publisher
from ilap_torch.cli._terms import read_terms
from ilap_torch.cli._turns import allocate, goes_by_priority, read_priorities
from ilap_torch.core.progress import showing_progress
from ilap_torch.data.tables import Ratings
from ilap_torch.market import Allocation, PricedAllocation, equilibrium, with_eligibility
from ilap_torch.report import Round

logger = logging.getLogger(__name__)


def execute(options: Namespace) -> None:
    with Publisher(options) as publisher, showing_progress():
        result = solved(Files(options))
        publisher.publish(result)
    market = result.market
    users = result.offer.allocation.users
    unserved = market.active - len(np.unique(users))
    if unserved:
        has_spare = result.has_prices and not market.fill and len(users) < sum(market.capacities.tolist())
        advice = "; --fill may place more" if has_spare else ""
        logger.info("%d of %d users get nothing%s", unserved, market.active, advice)


def solved(files: Files) -> Round:
    """Read the files and allocate, as their options say. The page does this too."""
    options = files.options
    by_priority = goes_by_priority(options)
    terms = read_terms(files, stated=True)
    priorities = None
    if by_priority:
        priorities = read_priorities(files, terms)
    files.close()
    ratings = terms.ratings
    values = _matrix(ratings, options.file)
    market = terms.market()
    eligible = with_eligibility(values, market)[0]

    if priorities is None:
        result = equilibrium(values, market, options.seed, options.device, options.unlisted)
        offer = PricedAllocation(
            Allocation(result.users, result.items), result.prices, result.prices, result.gap, result.supported
        )
    else:
        if options.pinned:
            # This names any pins that cannot all hold.
            equilibrium(values, market, options.seed, options.device)
        prices = np.zeros(len(ratings.item_ids))
        offer = PricedAllocation(allocate(eligible, market, terms, priorities, options.seed), prices, prices)

    worth, ranks = _worth_and_ranks(eligible, ratings, offer.allocation, options.unlisted)
    if options.item_ranks:
        method = "ranks"
    elif options.order:
        method = "turns"
    else:
        method = "total"
    turns = None
    if priorities and options.order:
        turns = priorities.turns
    return Round(
        ratings,
        market,
        offer,
        expected=worth,
        deviations=0 * worth,
        ranks=ranks,
        stated=True,
        values=eligible,
        previous=terms.rules.get("previous"),
        method=method,
        turns=turns,
    )


def _matrix(stated: Ratings, source: object) -> csr_array:
    """A value of 0 is stored, since its pair is eligible."""
    shape = len(stated.user_ids), len(stated.item_ids)
    keys, pairs, counts = np.unique(stated.users * shape[1] + stated.items, return_inverse=True, return_counts=True)
    users, items = np.divmod(keys, shape[1])
    repeated = np.flatnonzero(counts > 1)
    if len(repeated):
        pair = repeated[0]
        example = stated.user_ids[users[pair]], stated.item_ids[items[pair]]
        message = "%s: %d pairs have several values, such as %r and %r, and get the mean of them"
        logger.warning(message, source, len(repeated), *example)
    return csr_array((np.bincount(pairs, stated.rewards) / counts, (users, items)), shape=shape)


def _worth_and_ranks(
    values: csr_array, ratings: Ratings, allocation: Allocation, unlisted: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return these pairs' values [K], and their places among their users' own in that period.

    Items that tie share the better place, and an unlisted pair's place is 0.
    """
    rows, columns = (each.astype(np.int64) for each in values.tocoo().coords)
    keys = rows * values.shape[1] + columns
    wanted = allocation.users * values.shape[1] + allocation.items
    places = np.where(np.isin(wanted, keys), np.searchsorted(keys, wanted), -1)
    periods = pd.Series([ratings.periods.get(item, "") for item in ratings.item_ids]).factorize()[0]
    ranks = pd.Series(values.data).groupby([rows, periods[columns]]).rank(method="min", ascending=False)
    return np.append(values.data, unlisted or 0)[places], np.append(ranks.to_numpy(np.int64), 0)[places]

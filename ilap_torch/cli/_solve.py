"""`ilap solve`."""

import logging
from argparse import Namespace

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ilap_torch.cli._files import Files
from ilap_torch.cli._publisher import Publisher
from ilap_torch.cli._terms import read_terms
from ilap_torch.core.progress import showing_progress
from ilap_torch.data.tables import Ratings
from ilap_torch.market import Allocation, Offer, equilibrium, with_eligibility
from ilap_torch.report import Round

logger = logging.getLogger(__name__)


def execute(options: Namespace) -> None:
    with Publisher(options) as publisher, showing_progress():
        terms = read_terms(files := Files(options), stated=True)
        files.close()
        users, items = terms.ratings.user_ids, terms.ratings.item_ids
        values = _matrix(terms.ratings, options.file)

        market = terms.market()
        result = equilibrium(values, market, options.seed, options.device, options.unlisted)
        eligible = with_eligibility(values, market)[0]
        pairs = Allocation(result.users, result.items)
        worth, ranks = _worth_and_ranks(eligible, *pairs, options.unlisted)
        offer = Offer(pairs, result.prices, result.prices, result.gap, result.supported)
        previous = terms.rules.get("previous")
        publisher.publish(
            Round(users, items, market, offer, worth, 0 * worth, ranks, True, eligible, previous), terms.ratings.account
        )
    if unserved := market.active - len(np.unique(result.users)):
        spare = not market.fill and len(result.users) < sum(market.capacities.tolist())
        logger.info("%d of %d users get nothing%s", unserved, market.active, "; --fill may place more" * bool(spare))


def _matrix(stated: Ratings, source: object) -> csr_array:
    """A value of 0 is stored, since its pair is eligible."""
    shape = len(stated.user_ids), len(stated.item_ids)
    keys, pairs, counts = np.unique(stated.users * shape[1] + stated.items, return_inverse=True, return_counts=True)
    users, items = np.divmod(keys, shape[1])
    for pair in np.flatnonzero(counts > 1)[:1]:
        example = stated.user_ids[users[pair]], stated.item_ids[items[pair]]
        message = "%s: %d pairs have several values, such as %r and %r, and get the mean of them"
        logger.warning(message, source, (counts > 1).sum(), *example)
    return csr_array((np.bincount(pairs, stated.rewards) / counts, (users, items)), shape=shape)


def _worth_and_ranks(
    values: csr_array, users: np.ndarray, items: np.ndarray, unlisted: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """These pairs' values [K], and their places among their users' own. Items that tie share the better place.

    An unlisted pair's place is 0.
    """
    rows, columns = (each.astype(np.int64) for each in values.tocoo().coords)
    keys, wanted = rows * values.shape[1] + columns, users * values.shape[1] + items
    places = np.where(np.isin(wanted, keys), np.searchsorted(keys, wanted), -1)
    ranks = pd.Series(values.data).groupby(rows).rank(method="min", ascending=False).to_numpy(np.int64)
    return np.append(values.data, unlisted or 0)[places], np.append(ranks, 0)[places]

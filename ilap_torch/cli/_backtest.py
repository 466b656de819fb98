"""This module runs `ilap backtest`."""

import json
import logging
from argparse import Namespace
from functools import partial

import numpy as np

from ilap_torch.cli._files import Files
from ilap_torch.cli._learner import feature_tables, fitted_provider
from ilap_torch.cli._publisher import Publisher
from ilap_torch.cli._terms import read_terms
from ilap_torch.core.errors import InputError
from ilap_torch.core.progress import showing_progress
from ilap_torch.data.tables import Ratings

logger = logging.getLogger(__name__)
_PRINTED = "estimate", "low", "high", "logged", "effective_size", "forecast"


def execute(options: Namespace) -> None:
    with Publisher(options) as publisher, showing_progress():
        files = Files(options)
        terms = read_terms(files, stated=False)
        log = _as_rewards(terms.ratings)
        features = feature_tables(files, log.user_ids, log.item_ids)
        files.close()
        propensities = _propensities(log, options)

        # Imported late, so that a mistake in a file is reported without waiting for torch.
        from ilap_torch.policies import Feedback
        from ilap_torch.provider import held_back, judged_offers, offers_in

        judges = held_back(propensities, options.seed)
        rows = Feedback(log.users, log.items, log.rewards)
        times = None if log.times is None else log.times[~judges]
        taught = log._replace(**rows.some(~judges)._asdict(), times=times)
        provider = fitted_provider(options, taught, **features)
        market = terms._replace(ratings=taught).market(not options.no_repeats, provider.max_reward)
        result = judged_offers(provider, partial(offers_in, provider, market), rows, propensities, judges)
        logger.info(
            "An offered pair would have earned %.4g, and between %.4g and %.4g with 95%% confidence. "
            "The log's own mean is %.4g.",
            *(result.estimate, result.low, result.high, result.logged),
        )
        if options.report is not None:
            from ilap_torch.report import write_backtest

            write_backtest(options.report.expanduser(), result, len(log.rewards), publisher.notes)
    offer = {"users": result.offer.users, "items": result.offer.items}
    print(json.dumps({name: getattr(result, name) for name in _PRINTED} | {"offer": offer}))


def _as_rewards(log: Ratings) -> Ratings:
    """Only the items were drawn by chance, so a purchase is judged by what it took in at the price that it had."""
    if log.prices is None:
        return log
    logger.info("Taking each row's reward to be what was paid. Prices other than the log's cannot be judged from it")
    return log._replace(rewards=log.rewards * log.prices, prices=None)


def _propensities(log: Ratings, options: Namespace) -> np.ndarray:
    has_some = log.propensities is not None and not np.isnan(log.propensities).all()
    if options.uniform and has_some:
        raise InputError(f"{options.file} has propensities, which --uniform would overrule. Leave it out.")
    if options.uniform:
        return np.full(len(log.rewards), 1 / len(np.unique(log.items)))
    if log.propensities is None or not has_some:
        raise InputError(
            f"{options.file} has no propensities: the chance with which its system chose each row's item. Without "
            "them, what was never shown cannot be told from what did badly. Name their column with "
            "--role HEADER=propensity. If every item was drawn with the same chance, give --uniform. Otherwise make "
            "offers with `ilap offer --randomise 0.05`, and log the column propensity beside the rewards."
        )
    return log.propensities

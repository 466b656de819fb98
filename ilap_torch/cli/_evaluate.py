"""This module runs `ilap evaluate`."""

import json
import logging
from argparse import Namespace

import numpy as np

from ilap_torch.cli._files import Files
from ilap_torch.cli._learner import feature_tables, fitted_provider
from ilap_torch.core.errors import InputError, check_number, check_whole
from ilap_torch.core.progress import showing_progress
from ilap_torch.core.seeding import stream
from ilap_torch.data.tables import Ratings

logger = logging.getLogger(__name__)


def execute(options: Namespace) -> None:
    share = check_number("--holdout", options.holdout, 0, 1, exclusive=True)
    files = Files(options)
    log = files.ratings(timed=True)[0]
    features = feature_tables(files, log.user_ids, log.item_ids)
    files.close()
    has_times = log.times is not None and np.ptp(log.times)
    split = options.split or ("time" if has_times else "random")
    count = round(share * len(log.rewards))
    if not 0 < count < len(log.rewards):
        raise InputError(f"{options.file} has {len(log.rewards)} rewards, which are too few to hold out {share:g} of.")
    if split == "time":
        hidden = _latest(log, count, options.file)
    else:
        hidden = _by_chance(log, count, options.seed)

    # Imported late, so that a mistake in a file is reported without waiting for torch.
    from ilap_torch.policies import Feedback, Purchases
    from ilap_torch.provider import evaluate

    columns = log.users, log.items, log.rewards
    feedback: Feedback | Purchases
    if log.prices is None:
        feedback = Feedback(*columns)
    else:
        feedback = Purchases(*columns, log.prices)
    # A random split asks about the past too, which learning in time order would partly forget.
    shown = feedback.some(~hidden)
    if log.times is None or split == "random":
        times = None
    else:
        times = log.times[~hidden]
    with showing_progress():
        provider = fitted_provider(options, log._replace(**shown._asdict(), times=times), **features)
        result = evaluate(provider, shown, feedback.some(hidden))
    verdict = "better than" if result.beats_baseline else "no better than"
    logger.info(
        "The model predicts these rewards %s the best simple predictor, which is %s. "
        "This measures prediction, and not what is gained by acting on it.",
        verdict,
        result.baseline,
    )
    print(json.dumps(result._asdict() | {"split": split}))


def _latest(log: Ratings, count: int, source: object) -> np.ndarray:
    """Say which rewards [K] are about the last `count`. Equal times stay together."""
    if log.times is None or not np.ptp(log.times):
        raise InputError(f"{source} has no times that differ. Add a column of them, or use --split random.")
    moments, sizes = np.unique(log.times, return_counts=True)
    later = len(log.times) - sizes.cumsum()[:-1]
    return log.times > moments[np.abs(later - count).argmin()]


def _by_chance(log: Ratings, count: int, seed: int) -> np.ndarray:
    return stream(check_whole("--seed", seed, 0), 0, "holdout").permutation(len(log.rewards)) < count

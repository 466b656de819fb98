"""`ilap offer`."""

from argparse import Namespace

from ilap_torch.cli._files import Files
from ilap_torch.cli._learner import feature_tables, fitted_provider
from ilap_torch.cli._publisher import Publisher
from ilap_torch.cli._terms import read_terms
from ilap_torch.core.progress import showing_progress


def execute(options: Namespace) -> None:
    with Publisher(options) as publisher, showing_progress():
        terms = read_terms(files := Files(options), stated=False)
        users, items = terms.ratings.user_ids, terms.ratings.item_ids
        features = feature_tables(files, users, items)
        files.close()

        # Imported late, so that a mistake in a file is reported without waiting for torch.
        from ilap_torch.core.devices import resolve_device
        from ilap_torch.market import require_feasible
        from ilap_torch.provider import detailed_offer
        from ilap_torch.report import Round

        repeats = not options.no_repeats
        with publisher.solving():
            require_feasible(terms.market(repeats), items, resolve_device(options.device))
            provider = fitted_provider(options, terms.ratings, pricing=options.pricing, **features)
            market = terms.market(repeats, provider.max_reward)
            offer, prediction, ranks, means = detailed_offer(provider, market, ranked=options.report is not None)
        previous = terms.rules.get("previous")
        publisher.publish(
            Round(users, items, market, offer, *prediction, ranks, False, means, previous), terms.ratings.account
        )

"""This module runs `ilap offer`."""

from argparse import Namespace
from dataclasses import replace

from ilap_torch.cli._files import Files
from ilap_torch.cli._learner import feature_tables, fitted_provider
from ilap_torch.cli._processes import own_device
from ilap_torch.cli._publisher import Publisher
from ilap_torch.cli._shared_log import by_owner
from ilap_torch.cli._terms import read_terms
from ilap_torch.core.errors import InputError, check_number
from ilap_torch.core.progress import showing_progress
from ilap_torch.market import Allocation, Market, require_feasible


def execute(options: Namespace) -> None:
    shards = options.shards
    if options.report is not None:
        shards.refuse("--report")
    check_number("--randomise", options.randomise, 0, 1)
    if options.objective == "revenue" and options.pricing:
        raise InputError("--pricing has no effect under --objective revenue, which sets the prices. Leave it out.")
    with Publisher(options) as publisher, showing_progress():
        files = Files(options, shards=shards)
        terms = read_terms(files, stated=False)
        users = terms.ratings.user_ids
        items = terms.ratings.item_ids
        features = feature_tables(files, users, items)
        files.close()
        terms = terms._replace(ratings=by_owner(terms.ratings, shards))
        own = shards.share(len(users))

        def own_market(unit: float = 1.0) -> Market:
            return terms.market(not options.no_repeats, unit).only(own, shards)

        # Imported late, so that a mistake in a file is reported without waiting for torch.
        from ilap_torch.provider import detailed_offer
        from ilap_torch.report import Round

        device = own_device(options.device, shards)
        require_feasible(own_market(), device)
        ratings = terms.ratings._replace(user_ids=users[own.start : own.stop], users=terms.ratings.users - own.start)
        provider = fitted_provider(options, ratings, shards, device=device, pricing=options.pricing, **features)
        market = own_market(provider.max_reward)
        offer, prediction, ranks, means = detailed_offer(
            provider, market, options.report is not None, options.objective, options.randomise
        )
        *pairs, expected, deviations = shards.collect(
            offer.allocation.users + own.start, offer.allocation.items, *prediction
        )
        if shards.is_first:
            offer = replace(offer, allocation=Allocation(*pairs))
            previous = terms.rules.get("previous")
            method = "revenue" if options.objective == "revenue" else "total"
            publisher.publish(
                Round(terms.ratings, market, offer, expected, deviations, ranks, False, means, previous, method)
            )

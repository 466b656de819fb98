"""Items, offers, holds and rounds."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from itertools import product

import numpy as np
import pytest


def test_an_offer_holds_its_seat_until_it_is_accepted_or_declined(shop):
    assert shop.offers("ann") == []
    item = shop.put("bar", 2)
    assert (item["item"], item["capacity"], item["left"], item["price"]) == ("bar", 2, 2, 0)
    [first], [second] = shop.offers("ann"), shop.offers("bo")
    assert set(first) == {"id", "user", "item", "price", "expires", "propensity"}
    assert (first["user"], first["item"], first["propensity"]) == ("ann", "bar", None)
    assert shop.offers("cy") == [] and shop.stock() == {"bar": (0, 2, 0)}
    for _ in range(2):
        assert shop.settle(first, "accept") == first | {"outcome": "accepted"}
        assert shop.settle(second, "decline") == second | {"outcome": "declined"}
        assert shop.stock() == {"bar": (1, 0, 1)}
    assert "accepted before" in shop.settle(first, "decline", 409)
    assert "declined before" in shop.settle(second, "accept", 409)
    assert "no such offer" in shop.settle({"id": "1"}, "accept", 404)


def test_an_offer_expires_with_no_learner(open_shop, clock):
    shop = open_shop(hold=30)
    shop.put("bar", 2)
    [late], [prompt] = shop.offers("ann"), shop.offers("bo")
    assert datetime.fromisoformat(late["expires"]).timestamp() == clock.now + 30
    clock.now += 29
    shop.settle(prompt, "accept")
    assert shop.offers("cy") == []
    clock.now += 1
    assert "expired" in shop.settle(late, "accept", 409)
    assert len(shop.offers("cy")) == 1
    assert "expired" in shop.settle(late, "decline", 409)
    clock.now += 30
    assert shop.settle(prompt, "accept")["outcome"] == "accepted" and shop.stock() == {"bar": (1, 0, 1)}


def test_a_restock_keeps_the_other_terms_and_cannot_undercut_what_is_out(shop, clock):
    shop.put("bar", 2, floor=3, closes=clock.date(100), expected=50)
    shop.settle(shop.offers("ann")[0], "accept")
    assert shop.offers("bo")[0]["price"] == 3
    assert "at least 2" in shop.put("bar", 1, 409)
    item = shop.put("bar", 5)
    assert (item["left"], item["price"], item["expected"]) == (3, 3, 50)
    clock.now += 100
    assert shop.offers("cy") == [] == shop.round(["cy"])
    item = shop.put("bar", 5, closes=None, floor=None)
    assert (item["closes"], item["expected"], shop.offers("cy")[0]["price"]) == (None, None, 0)


def test_a_worker_knows_at_once_what_another_has_done(open_shop):
    one, other = open_shop(), open_shop()
    assert other.offers("ann") == []
    one.put("bar", 1)
    [offer] = other.offers("ann")
    assert one.offers("bo") == [] == other.offers("bo")
    other.settle(offer, "decline")
    other.put("bar", 1, floor=2)
    assert one.offers("bo")[0]["price"] == 2


def test_count_and_eligible(shop):
    for item in "abcd":
        shop.put(item, 1)
    assert shop.offers("ann", eligible=[]) == []
    assert sorted(each["item"] for each in shop.offers("ann", count=3, eligible=["a", "c"])) == ["a", "c"]
    assert sorted(each["item"] for each in shop.offers("ann", count=3)) == ["b", "d"]
    assert "no item 'e'" in shop.call("POST", "/offers", {"user": "ann", "eligible": ["e"]}, 422)


def test_a_request_id_gets_the_same_answer_from_any_worker_even_at_once(open_shop):
    shops = open_shop(), open_shop()
    assert shops[0].offers("ann", request_id="early") == []
    for item in "abc":
        shops[0].put(item, 50)
    assert shops[1].offers("ann", request_id="early") == []
    with ThreadPoolExecutor(8) as threads:
        answers = list(threads.map(lambda k: shops[k % 2].offers("ann", count=3, request_id=f"{k // 8}"), range(80)))
    assert all(answer == answers[k // 8 * 8] for k, answer in enumerate(answers))
    shops[0].settle(answers[0][1], "accept")
    assert shops[1].offers("ann", count=3, request_id="0") == answers[0]
    first = shops[0].round(["ann", "bo"], request_id="round")
    assert shops[1].round(["ann", "bo"], request_id="round") == first
    assert sum(left for _, _, left in shops[0].stock().values()) == 150 - 30 - 2


def test_three_workers_sell_exactly_the_seats_that_there_are(open_shop):
    shops = [open_shop(randomise=0.2) for _ in range(3)]
    capacities = {"a": 1, "b": 9, "c": 20, "d": 30}
    for item, capacity in capacities.items():
        shops[0].put(item, capacity)

    def visit(number):
        shop = shops[number % 3]
        if number % 20 == 0:
            offers = shop.round([f"{number} {k}" for k in range(3)], demands=2)
        else:
            offers = shop.offers(f"user {number}", count=1 + number % 4)
        for offer in offers[1:]:
            shop.settle(offer, "decline")
        return [shop.settle(offer, "accept")["item"] for offer in offers[:1]]

    with ThreadPoolExecutor(12) as threads:
        sold = Counter(item for items in threads.map(visit, range(150)) for item in items)
    assert sold == capacities
    assert shops[1].stock() == {item: (capacity, 0, 0) for item, capacity in capacities.items()}


def test_an_accept_and_a_decline_at_once_have_one_winner(open_shop):
    shops = open_shop(), open_shop()
    shops[0].put("bar", 20)
    offers = shops[0].round([f"user {k}" for k in range(20)])
    verbs = {"accept": shops[0], "decline": shops[1]}
    calls = [(shop, f"/offers/{offer['id']}/{verb}") for offer in offers for verb, shop in verbs.items()]
    with ThreadPoolExecutor(4) as threads:
        statuses = np.reshape(list(threads.map(lambda call: call[0].client.post(call[1]).status_code, calls)), (20, 2))
    assert (np.sort(statuses) == [200, 409]).all()
    sold = int((statuses[:, 0] == 200).sum())
    assert shops[0].stock() == {"bar": (sold, 0, 20 - sold)}


def test_a_round_is_the_best_allocation_by_enumeration(shop, learn):
    """Each taking their favourite in turn would give 5 + 1 + 3."""
    ratings = {"ann": {"a": 5, "b": 4, "c": 1}, "bo": {"a": 5, "b": 1, "c": 1}, "cy": {"a": 1, "b": 3, "c": 3}}
    for item in "abc":
        shop.put(item, 1)
    shop.rate(ratings, times=30)
    learn()
    offers = {offer["user"]: offer for offer in shop.round(list(ratings))}
    choices = (each for each in product("abc", repeat=3) if len(set(each)) == 3)
    best = max(choices, key=lambda items: sum(own[item] for own, item in zip(ratings.values(), items, strict=True)))
    assert tuple(offers[user]["item"] for user in ratings) == best
    # Ann would give one star more for a than for b.
    assert offers["bo"]["price"] - offers["ann"]["price"] == pytest.approx(1, abs=0.3)
    assert shop.round(["di"]) == [] == shop.round([])


@pytest.mark.parametrize("demands", [[2, 0, 5], {"ann": 2, "cy": 5}])
def test_a_round_keeps_to_the_demands(shop, demands):
    for item in "abc":
        shop.put(item, 4)
    offers = shop.round(["ann", "bo", "cy"], demands=demands)
    assert Counter(offer["user"] for offer in offers) == {"ann": 2, "cy": 3}
    assert len({(offer["user"], offer["item"]) for offer in offers}) == 5


def test_the_stated_propensities_are_the_frequencies_of_the_lot(open_shop):
    shop = open_shop(randomise=0.5)
    for item, capacity in {"a": 5000, "b": 5000, "c": 5000, "sold out": 0}.items():
        shop.put(item, capacity)
    in_round = shop.round([f"user {k}" for k in range(3000)])
    singly = [shop.offers("ann", eligible=["a", "b", "sold out"])[0] for _ in range(300)]
    for offers, count in ((in_round, 3), (singly, 2)):
        by_lot = [offer for offer in offers if offer["propensity"]]
        assert {offer["propensity"] for offer in by_lot} == {1 / count}
        # Each is within five deviations.
        assert len(by_lot) == pytest.approx(len(offers) / 2, abs=2.5 * len(offers) ** 0.5)
        for drawn in Counter(offer["item"] for offer in by_lot).values():
            assert drawn == pytest.approx(len(by_lot) / count, abs=2.5 * len(by_lot) ** 0.5)

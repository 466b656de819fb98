import os
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
import torch

from ilap_torch import InputError, Provider, solve_market
from ilap_torch.policies import ALGORITHMS, Belief, Policy
from tests.support import make_group

USERS, ITEMS = ["007", "7", 7, "NA", "e", "f"], ["window", "bar", "patio", "booth"]
FEATURES = np.array([[1, 0.1], [1, 0.9], [1, -0.5], [0.5, 0.4]])
STARS = np.linspace([3, 2], [4, -1], 6) @ FEATURES.T
every_algorithm = pytest.mark.parametrize("algorithm", ALGORITHMS)


def restaurant(algorithm="lr_ilap", **options):
    return Provider(USERS, ITEMS, algorithm, **{"rank": 2, "item_features": FEATURES, "max_reward": 5} | options)


def serve(provider, nights, seed=0, scale=1):
    """The offers of some nights, as plain lists."""
    rng, offers = np.random.default_rng(seed), []
    for _ in range(nights):
        offer = provider.offer(rng.integers(0, 3, len(provider.items)), rng.integers(0, 3, len(provider.users)))
        provider.observe(offer.users, offer.items, scale * rng.normal(3, 1, len(offer.users)))
        offers.append((offer.users, offer.items, list(offer.prices / scale), list(offer.equilibrium_prices / scale)))
    return offers


@every_algorithm
def test_makes_the_simulators_offers(algorithm):
    group = make_group(algorithm, instances=1, dtype=torch.float32, seed=3)
    [world], features = group.environments, group.policy.problem.features[0]
    provider = Provider(20, 15, algorithm, 3, features, noise=0.2, seed=3, device="cpu")
    provider.observe(*world.warm_start(0.1))
    for round_number in range(1, 6):
        [expected], market = group.play(round_number).offers, world.market(round_number)
        offer = provider.offer(market.capacities, market.demands)
        assert (offer.users, offer.items) == tuple(side.tolist() for side in expected.allocation)
        assert offer.prices.tolist() == expected.prices.tolist()
        provider.observe(*world.feedback(expected.allocation, round_number))


@pytest.mark.parametrize("algorithm", [name for name in ALGORITHMS if not name.endswith("_ir")])
def test_finds_the_true_equilibrium_in_the_callers_units(algorithm):
    provider, rng = restaurant(algorithm), np.random.default_rng(0)
    users, items = np.tile(np.indices(STARS.shape).reshape(2, -1), 400)
    rewards = STARS[users, items] + 0.2 * rng.normal(size=len(users))
    provider.observe([USERS[user] for user in users], [ITEMS[item] for item in items], rewards)
    offer, truth = provider.offer(1), solve_market(STARS, 1)
    assert sum(STARS[USERS.index(u), ITEMS.index(i)] for u, i in zip(offer.users, offer.items, strict=True)) > (
        truth.welfare - 0.1
    )
    assert offer.equilibrium_prices == pytest.approx(truth.prices, abs=0.1)
    assert provider.predict("007", ITEMS).mean == pytest.approx(STARS[0], abs=0.06)
    assert provider.noise == pytest.approx(0.2, rel=0.15)


@every_algorithm
def test_the_reward_scale_only_scales_prices(algorithm):
    scaled = restaurant(algorithm, max_reward=20, noise=4)
    assert serve(restaurant(algorithm, noise=1), 4) == serve(scaled, 4, scale=4)


@every_algorithm
@pytest.mark.parametrize("nights", [0, 3])
def test_saving_loading_and_predicting_change_no_offer(algorithm, nights, tmp_path):
    kept, saved = restaurant(algorithm), restaurant(algorithm)
    for provider in (kept, saved):
        serve(provider, nights)
        provider.add_users(["new"])
        provider.add_items(["terrace"], [[1, 0.3]])
        serve(provider, nights)
    assert (saved.predict("new", saved.items).deviation > 0).all()
    saved.save(tmp_path / "provider")
    assert serve(Provider.load(tmp_path / "provider"), 4) == serve(kept, 4)


@every_algorithm
def test_grows_from_nothing_and_keeps_what_it_knew(algorithm):
    provider = Provider([], [], algorithm, item_features=np.zeros((0, 2)), max_reward=5)
    assert provider.offer(1).users == []
    provider.add_items(ITEMS[:2], FEATURES[:2])
    provider.add_users(USERS[:2])
    provider.observe(["007"] * 200, ITEMS[:2] * 100, [4.4, 1.4, 4.6, 1.6] * 50)
    provider.offer(2)
    provider.add_items(ITEMS[2:], dict(zip(ITEMS, FEATURES, strict=True)))
    provider.add_users(USERS[2:])
    assert provider.predict("007", ITEMS[:2]).mean == pytest.approx([4.5, 1.5], abs=0.15)
    offer = provider.offer({"booth": 1}, {"f": 1}, eligible={"f": ["booth"]})
    assert (offer.users, offer.items, len(offer.prices)) == (["f"], ["booth"], 4)


def test_takes_lists_arrays_tensors_and_series():
    offers = []
    for convert in (list, np.array, torch.tensor, pd.Series):
        provider = Provider(convert([5, 6]), 2, "cucb")
        provider.observe(convert([5, 6]), convert([1, 0]), convert([1.0, 1.0]))
        offers.append(provider.offer(convert([1, 1]), convert([1, 0])))
    offers.append(provider.offer(pd.Series({1: 1, 0: 1}), pd.Series({6: 0, 5: 1})))
    assert [(offer.users, offer.items) for offer in offers] == [([5], [1])] * 5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.observe(["e", "who"], ["bar", "bar"], [1, 1]), "Unknown user 'who'"),
        (lambda p: p.observe(["e", "f"], ["bar", "bar"], [1, np.nan]), "position 1"),
        (lambda p: p.observe(["e"], ["bar"], [1e30]), "max_reward"),
        (lambda p: p.observe(["e"], ["bar"], [1, 2]), "same length"),
        (lambda p: p.offer({"bar": -1}), "'bar'.*negative"),
        (lambda p: p.offer({"roof": 1}), "Unknown item"),
        (lambda p: p.offer([1, 1]), "4 numbers"),
        (lambda p: p.offer(1, 0.5), "whole"),
        (lambda p: p.offer(1, eligible=np.ones((4, 6))), "eligible"),
        (lambda p: p.add_users(["g", "e"]), "'e' is already"),
        (lambda p: p.add_items(["roof"]), "features"),
        (lambda p: p.add_items(["roof"], [[1, np.inf]]), "finite"),
        (lambda p: p.save("/no/such/folder/provider"), "Could not write"),
    ],
)
def test_a_refused_call_changes_nothing(call, message):
    touched, untouched = restaurant("cx_ilap"), restaurant("cx_ilap")
    with pytest.raises(InputError, match=message):
        call(touched)
    assert serve(touched, 3) == serve(untouched, 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"algorithm": "best"}, "lr_ilap"),
        ({"algorithm": "cx_ilap"}, "features"),
        ({"rank": 20}, "rank=20 is too high"),
        ({"users": ["a", "a"]}, "already"),
        ({"users": [1.5]}, "text, a whole number or a UUID"),
        ({"max_reward": 0}, "max_reward"),
        ({"noise": -1}, "noise"),
        ({"device": "cuda:99"}, "not available"),
        ({"algorithm": "lr_ilap", "risk": 0.1}, "pricing=paper has no option 'risk'"),
        ({"algorithm": "lr_ilap", "radius": "theory"}, "horizon"),
        ({"users": 10**9, "items": 10**5}, "GB of memory"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        Provider(**{"users": 3, "items": 3} | arguments)


def test_lists_of_eligible_items_are_the_same_as_a_mask():
    lists, mask = {"7": ["bar", "booth", "bar"], "NA": [], "f": "patio"}, np.ones((6, 4), dtype=bool)
    mask[1], mask[3], mask[5] = [0, 1, 0, 1], 0, [0, 0, 1, 0]
    listed, masked = (restaurant().offer(9, 4, each) for each in (lists, mask))
    assert (listed.users, listed.items) == (masked.users, masked.items)
    assert len(listed.users) == mask.sum()
    assert len(restaurant().offer(9, 4, {}).users) == 24


def test_refusals_count_the_feedback_and_the_demand_but_not_the_pairs(monkeypatch):
    monkeypatch.setattr("ilap_torch.core.memory.host_memory", lambda: 10**9)
    provider = Provider(50_000, 5_000, "lr_ilap", rank=2, device="cpu")
    with pytest.raises(InputError, match="a demand of 50,000,000"):
        provider.offer(1, 1000)
    with pytest.raises(InputError, match="feedback on 8,000,000 pairs"):
        provider.observe(*np.zeros((3, 8_000_000), dtype=int))
    assert provider.noise == pytest.approx(0.2)
    for option, message in (({"bounded": True}, "bounded=false"), ({"solver": "linprog"}, "solver=auto")):
        with pytest.raises(InputError, match=message):
            Provider(50_000, 5_000, "lr_ilap", rank=2, device="cpu", **option)


def test_a_policy_that_wants_dense_arrays_of_a_vast_market_is_told():
    class Dense(Policy):
        def believe(self):
            return Belief(self.history.means())

    with pytest.raises(InputError, match="pair_counts"):
        Provider(300_000, 300_000, Dense, rank=1, device="cpu").offer(0, 0)


def test_the_callers_default_dtype_does_not_matter():
    torch.set_default_dtype(torch.float64)
    try:
        offers = serve(Provider(7, 7, "lr_bayes", rank=7), 2)
    finally:
        torch.set_default_dtype(torch.float32)
    assert serve(Provider(7, 7, "lr_bayes", rank=7), 2) == offers


def test_options_survive_saving(tmp_path):
    provider = restaurant(initial_estimate=STARS, gamma=np.float64(2), pricing="risk", risk=0.2, floor=1)
    provider.add_users(["g"])
    provider.save(tmp_path / "provider")
    offers = serve(provider, 3)
    assert serve(Provider.load(tmp_path / "provider"), 3) == offers
    assert min(offers[0][2]) == 1


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    provider = restaurant()
    provider.save(tmp_path / "provider")
    before = (tmp_path / "provider").read_bytes()
    serve(provider, 1)

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        provider.save(tmp_path / "provider")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


def test_damaged_newer_and_hostile_files_are_refused(tmp_path):
    path, marker = tmp_path / "provider", tmp_path / "ran"
    restaurant().save(path)
    whole, content = path.read_bytes(), torch.load(path)
    assert zipfile.is_zipfile(path)
    for damaged in (whole[:-100], whole.replace(b"window", b"wimdow"), b"", pickle.dumps([1])):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="damaged"):
            Provider.load(path)

    torch.save(content | {"format_version": 99}, path)
    with pytest.raises(InputError, match="Upgrade"):
        Provider.load(path)

    class Hostile:
        def __reduce__(self):
            return os.mkdir, (str(marker),)

    torch.save(content | {"users": Hostile()}, path)
    with pytest.raises(InputError):
        Provider.load(path)
    assert not marker.exists()


def test_bayes_predicts_raw_movielens(movielens):
    users, items, stars, _ = np.loadtxt(movielens / "u.data", dtype=int).T
    held = np.random.default_rng(0).permutation(len(stars)) < len(stars) // 5
    provider = Provider(range(1, 944), range(1, 1683), "bayes", max_reward=5, device="cpu")
    provider.observe(users[~held], items[~held], stars[~held])
    mean, deviation = provider.predict(users[held], items[held])
    errors = mean - stars[held]
    assert np.sqrt(np.mean(errors**2)) < 0.91
    assert 0.87 < np.mean(np.abs(errors) < 1.645 * np.hypot(deviation, provider.noise)) < 0.93

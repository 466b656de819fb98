"""Policies from parts, in Python: replacing each part, what a part stores, and a user's own network."""

import copy
import random

import numpy as np
import pytest
import torch
from benchmarks.stand_in import DeviceSpy

from ilap_torch import InputError, Provider
from ilap_torch.market import Market
from ilap_torch.policies import (
    ALGORITHMS,
    Agent,
    Algorithm,
    Bayes,
    Belief,
    Feedback,
    Greedy,
    LowRankModel,
    LrIlap,
    Model,
    PairMeans,
    Problem,
    UpperBound,
    choose_parts,
)
from ilap_torch.policies._part import held_by
from tests import own
from tests.support import dense, make_group, play


def observed(provider, seed=0):
    rng = np.random.default_rng(seed)
    provider.observe(rng.integers(12, size=40), rng.integers(5, size=40), rng.random(40))
    return provider


def offers(provider, rounds):
    """Each round's offer is rated, so that the next depends on it."""
    made = []
    for _ in range(rounds):
        offer = provider.offer(2)
        provider.observe(offer.users, offer.items, np.sin(np.add(offer.users, offer.items)) ** 2)
        made.append((offer.users, offer.items, offer.prices.tolist()))
    return made


@pytest.mark.parametrize("algorithm", ["cx_rwe", "lr_rwe", "cucb", "bayes"])
@pytest.mark.usefixtures("few_sweeps")
def test_thompson_sampling_draws_from_any_models_belief(algorithm):
    policy = make_group(algorithm, (60, 40), options={"explorer": own.Thompson(scale=2)}).policy
    belief = policy.believe()
    with policy.explorer.at_work("scores", 0):
        draws = (dense(policy.explorer.scores(belief)) - dense(belief.mean)) / dense(belief.deviation)
    assert (draws.mean().item(), draws.std().item()) == pytest.approx((0, 2), abs=0.1)


@pytest.mark.parametrize("algorithm", ["cx_rwe", "cx_bayes"])
def test_thompson_sampling_learns_with_a_built_in_model(algorithm):
    regret = play(make_group(algorithm, options={"explorer": own.Thompson(scale=0.5)}), 60).regret
    assert regret.tail(20).mean() < 0.6 * regret.head(6).mean()


@pytest.mark.parametrize(
    ("algorithm", "other", "options"),
    [
        ("cx_rwe", "cx_ilap", {"explorer": Greedy()}),
        ("lr_rwe", "cx_rwe", {"model": LowRankModel(sweeps=2)}),
        ("cx_ilap", "cx_rwe", {"explorer": UpperBound(), "exploration": 0.7}),
    ],
)
def test_the_same_parts_allocate_alike_under_any_name(algorithm, other, options):
    """With demands of 1, CX-ILAP's maximum is the allocation on each pair's own bound."""
    named, assembled = play(make_group(algorithm), 5), play(make_group(other, options=options), 5)
    assert assembled.welfare.tolist() == pytest.approx(named.welfare.tolist())


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.usefixtures("few_sweeps")
def test_every_built_in_explorer_allocates_on_a_subclasss_scores(algorithm):
    class Fixed(type(ALGORITHMS[algorithm].default_explorer)):
        def scores(self, belief):
            return torch.tensor([[[0.1, 0.9], [0.8, 0.2]]])

    provider = Provider(2, 2, algorithm, item_features=np.eye(2), explorer=Fixed())
    provider.observe([0, 0, 1, 1] * 5, [0, 1, 0, 1] * 5, [0.9, 0.1, 0.1, 0.9] * 5)
    assert provider.offer(1).items == [1, 0]


def test_an_attribute_changes_a_default_and_leaves_the_parent_alone():
    class Sweeping(LowRankModel):
        sweeps = 4

    assert [choose_parts(each, {}).explorer.exploration for each in (own.Bolder, own.Heir)] == [2, 0.7]
    assert (Sweeping().sweeps, LowRankModel().sweeps) == (4, 1)


@pytest.mark.parametrize(
    ("algorithm", "options", "message"),
    [
        (own.Rescoring, {}, "Rescoring.scores would have no effect.* subclass of ContextualOptimism"),
        ("lr_ilap", {"model": PairMeans()}, "LowRankOptimism needs a LowRankModel"),
        ("cucb", {"explorer": own.Thompson}, r"Write explorer=Thompson\(\)"),
        ("cucb", {"explorer": own.Thompson(), "exploration": 1}, "no option 'exploration'"),
        (Algorithm, {}, "has no model"),
        (type("Scoring", (Model,), {"scores": print}), {}, "Scoring.scores would have no effect"),
        (type("Seating", (own.Network,), {"allocate": print}), {}, "Seating.allocate would have no effect"),
        (type("Needy", (Model,), {"__annotations__": {"size": int}}), {}, "no default for its option 'size'"),
        ("lr_ilap", {"steps": 3}, "steps=3 has no effect unless optimizer=gradient"),
        ("lr_ilap", {"delta": 0.1}, "delta=0.1 has no effect unless radius=theory"),
        ("lr_ilap", {"radius": "theory", "noise": 1, "horizon": 9, "gamma": 0.5}, "gamma=0.5 has no effect"),
        ("lr_ilap", {"radius": "theory", "noise": 1, "horizon": 9, "ridge": 2}, "ridge=2 has no effect"),
        ("lr_bayes", {"horizon": 9, "patience": 3}, "patience=3 has no effect"),
    ],
)
def test_what_would_be_ignored_is_refused(algorithm, options, message):
    with pytest.raises(InputError, match=message):
        Provider(3, 2, algorithm, **options)


def test_a_provider_asks_what_its_own_rule_says_in_its_own_units():
    def provider(pricing, **options):
        made = Provider(2, 1, "cucb", max_reward=8, pricing=pricing, gamma=1e-6, exploration=0, **options)
        made.observe([0, 1], 0, [6, 4])
        return made

    assert provider(own.Rebate(), amount=0.25).offer(1).prices == pytest.approx([2], abs=1e-3)
    assert provider(own.Flat()).offer(1).prices.tolist() == [2]
    with pytest.raises(InputError, match="takes only a discount"):
        provider(own.Flat()).pacer(1, expected=2)
    with pytest.raises(InputError, match="finite price for each item"):
        provider(own.Flat(price=np.nan)).offer(1)


def test_a_provider_with_replaced_parts_goes_on_from_its_file(tmp_path):
    parts = {"model": PairMeans(gamma=0.5), "explorer": own.Thompson(scale=3), "pricing": own.Rebate(amount=0.01)}
    provider = observed(Provider(12, 5, "lr_ilap", **parts))
    offers(provider, 2)
    provider.save(tmp_path / "saved")
    with pytest.raises(InputError, match=r"parts=\[Thompson\]"):
        Provider.load(tmp_path / "saved")
    assert offers(Provider.load(tmp_path / "saved", parts=[own.Thompson, own.Rebate]), 3) == offers(provider, 3)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_built_in_model_declares_all_that_it_stores(algorithm):
    rng = np.random.default_rng(0)
    problem = Problem(3, 4, 2, features=rng.random((1, 4, 2)), user_features=rng.random((1, 3, 2)))
    policy = ALGORITHMS[algorithm](problem)
    stored = set(policy.model.stored())
    if algorithm == "bayes":
        stored |= set(Bayes(problem, likelihood="purchase").model.stored())
        assert stored == {*policy.model.stores, "_extra_state"}
    assert stored <= {*policy.model.stores, "_extra_state"}
    assert policy.explorer.stored() == {}


def test_an_attribute_can_be_renamed_with_no_new_format():
    class Before(Model):
        def prepare(self):
            self.net = torch.nn.Linear(1, 1)

    class After(Model):
        stores = Model.stores | held_by("network", "net", "weight", "bias")

        def prepare(self):
            self.network = torch.nn.Linear(1, 1)

    before, after = Before(problem=Problem(1, 1, 1)), After(problem=Problem(1, 1, 1, seed=1))
    assert not after.network.weight.equal(before.net.weight)
    after.restore(before.stored())
    assert after.network.weight.equal(before.net.weight) and after.stored().keys() == before.stored().keys()


def test_a_network_follows_the_seed_and_leaves_the_callers_generators_alone():
    def next_draws():
        return torch.rand(1).item(), np.random.rand(), random.random()  # noqa: NPY002

    def played(seed, callers_seed, rounds):
        for seeding in (torch.manual_seed, np.random.seed, random.seed):
            seeding(callers_seed)
        return offers(observed(Provider(12, 5, own.Network, seed=seed)), rounds), next_draws()

    (first, after), (again, _), (other, _) = played(0, 1, 3), played(0, 2, 3), played(1, 1, 3)
    assert first == again != other
    untouched = torch.rand(1, generator=torch.Generator().manual_seed(1)).item(), np.random.RandomState(1).rand()
    assert after == (*untouched, random.Random(1).random())


class AdamNetwork(own.Network):
    optimizer = "adam"

    def prepare(self):
        self.optimizer = torch.optim.Adam
        super().prepare()


def test_a_provider_goes_on_with_its_optimiser_whatever_the_caller_does_between(tmp_path):
    unbroken, broken = (observed(Provider(12, 5, AdamNetwork)) for _ in range(2))
    expected = offers(unbroken, 6)
    with torch.no_grad():
        first = offers(broken, 3)
        broken.predict(0, 0)
    broken.save(tmp_path / "saved")
    assert first + offers(Provider.load(tmp_path / "saved", algorithm=AdamNetwork), 3) == expected


def test_a_network_keeps_its_weights_as_users_join():
    provider = observed(Provider(12, 5, own.Network))
    offers(provider, 2)
    weights = copy.deepcopy(provider._bandit.policy.model.model.state_dict())
    provider.add_users([12])
    assert all(weights[name].equal(now) for name, now in provider._bandit.policy.model.model.state_dict().items())
    assert len(provider.offer(3, fill=True).users) == 13


def test_an_optimiser_moves_with_its_network():
    agent = Agent(Algorithm(Problem(4, 3, 1), choose_parts(own.Network, {})))
    agent.policy.observe([Feedback(np.arange(3), np.arange(3), np.ones(3))])
    agent.offer([Market(np.ones(3, int), np.ones(4, int))])
    with DeviceSpy():
        policy = agent.to("meta").policy.model
        [optimizer] = policy.optimizers
        assert list(map(id, optimizer.param_groups[0]["params"])) == list(map(id, policy.parameters()))
        assert [optimizer.state[each]["exp_avg"].device.type for each in policy.parameters()] == ["meta"] * 4


def test_what_could_not_be_loaded_is_not_saved(tmp_path):
    provider = Provider(12, 5, own.Network)
    with pytest.raises(InputError, match=r"An option cannot be stored: torch\.optim\.adam\.Adam"):
        provider.save(tmp_path / "saved")
    provider = Provider(12, 5, AdamNetwork)
    provider._bandit.policy.model.optimizers[0].param_groups[0]["lr"] = np.float64(0.1)
    with pytest.raises(InputError, match=r"AdamNetwork\.optimizers\.0 cannot be stored: .*numpy"):
        provider.save(tmp_path / "saved")
    assert not list(tmp_path.iterdir())


def test_an_explorer_that_needs_a_deviation_says_so():
    class Certain(Model):
        def believe(self):
            return Belief(self.history.means())

    with pytest.raises(InputError, match="no deviation"):
        Provider(1, 1, LrIlap, model=Certain(), explorer=UpperBound(), pricing="equilibrium").offer(1)

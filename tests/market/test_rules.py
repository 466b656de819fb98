"""Random mixtures of all the rules, against enumeration."""

import re
from collections import Counter
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import csr_array, kron

from ilap_torch import InputError, Limit, LowRank, Provider, solve_market
from ilap_torch.market._allocation import NO_PAIRS
from ilap_torch.market.back_ends import IntegerSearch, _highs
from ilap_torch.policies import Belief, Policy
from tests.support import LargestArray, streamed

NETWORKS = ["minimums", "fill", "fair", "limits", "limits", "pinned", "weights", "previous", "unlisted"]


def labels(rng, count, overlapping):
    kind = rng.integers(4)
    if kind < 2:
        return [None, "each"][kind]
    return [[None, "a", "b", "a", ["a", "b"]][rng.integers(4 + overlapping)] for _ in range(count)]


def random_market(seed, shape=None):
    """Values with NaN where none is stated, the capacities and demands, and some rules."""
    rng = np.random.default_rng(seed)
    users, items = shape or [(3, 3), (4, 3), (3, 4), (2, 5), (5, 2), (1, 3), (3, 1)][rng.integers(7)]
    values = rng.integers(-1, 5, (users, items)) / 3 if seed % 3 else rng.normal(0.5, 1, (users, items))
    values[rng.random(values.shape) < 0.15] = np.nan
    scale, integer = max(users // items, 1), shape is None and seed % 2
    capacities, demands = rng.integers(0, 4, items) * scale, rng.choice([0, 1, 1, 1, 2, 2, 3], users)
    names, rules = NETWORKS + ["closable", "sizes", "together"] * 2 * integer, {}
    for name in rng.choice(names, rng.integers(1, 6)):
        if name == "limits":
            groups = labels(rng, users, integer), labels(rng, items, integer)
            bounds = {"at_most": int(rng.integers(4)) * (1 if groups[0] == "each" else scale)}
            bounds = {"at_least": int(rng.integers(1, 3))} if rng.random() < 0.3 else bounds
            rules["limits"] = [*rules.get("limits", []), Limit(*groups, **bounds)]
        elif name in ("pinned", "previous"):
            count = 1 if name == "pinned" else users
            rules[name] = rng.integers(users, size=count), rng.integers(items, size=count)
            rules |= {"change_cost": rng.choice([0, 0, 1 / 3, 2])} if name == "previous" else {}
        else:
            rules[name] = {
                "minimums": rng.integers(0, 3, items) * (rng.random(items) < 0.5),
                "weights": rng.choice([0, 1, 2, 3], users),
                "unlisted": rng.choice([0, 1 / 3, -1]),
                "closable": rng.random(items) < 0.7,
                "sizes": rng.integers(1, 3, users),
                "together": [rng.integers(users, size=rng.integers(2, 4)).tolist()],
            }.get(name, True)
    if "closable" in rules:
        rules["minimums"] = rng.integers(0, 4, items)
    return values, capacities, demands, rules


def groups_of(given, count):
    if given is None or given == "each":
        return np.eye(count) if given else np.ones((1, count))
    lists = [each if isinstance(each, list) else [each] for each in given]
    return np.array([row for label in "ab" if any(row := [label in each for each in lists])]).reshape(-1, count)


def judged(chosen, values, capacities, demands, rules):
    """For allocations [A, N, M]: which keep to the rules, and their objectives in order [A, 4]."""
    values = np.where(np.isnan(values), rules.get("unlisted", -np.inf), values)
    users, items = values.shape
    loads, least = np.einsum("aui,u->ai", chosen, rules.get("sizes", np.ones(users))), rules.get("minimums", 0)
    fine = ((loads <= capacities) & ((loads >= least) | ~chosen.any(1) & rules.get("closable", False))).all(1)
    fine &= (chosen.sum(2) <= demands).all(1) & ~(chosen & np.isinf(values)).any((1, 2))
    for limit in rules.get("limits", []):
        counts = groups_of(limit.users, users) * 1.0 @ chosen @ groups_of(limit.items, items).T
        fine &= (counts >= (limit.at_least or 0)).all((1, 2))
        fine &= (counts <= (np.inf if limit.at_most is None else limit.at_most)).all((1, 2))
    fine &= chosen[:, *rules.get("pinned", ([], []))].all(1)
    for group in rules.get("together", []):
        fine &= (chosen[:, group] == chosen[:, group[:1]]).all((1, 2))
    before = np.zeros(values.shape, bool)
    before[rules.get("previous", ([], []))] = True
    kept, finite = (chosen & before).sum((1, 2)), np.nan_to_num(values, neginf=0)
    total = np.einsum("aui,ui,u->a", chosen, finite, rules.get("weights", np.ones(users)))
    count = chosen.sum((1, 2)) * (rules.get("fill", False) or rules.get("fair", False))
    worst = np.where(chosen, finite, 99).min((1, 2)) * rules.get("fair", False)
    return fine, np.column_stack([count, worst, total + rules.get("change_cost", 0) * kept, kept])


def every_allocation(shape):
    return np.array(list(product([False, True], repeat=shape[0] * shape[1]))).reshape(-1, *shape)


def optimum(values, *terms):
    fine, objectives = judged(every_allocation(values.shape), values, *terms)
    return max(map(tuple, objectives[fine].round(9)), default=None)


def stated(values, seed):
    rows, columns = np.nonzero(~np.isnan(values))
    sparse = csr_array((values[rows, columns], (rows, columns)), shape=values.shape)
    return np.ma.masked_invalid(values) if seed % 5 == 0 else sparse


@pytest.fixture(params=["listed whole", "listed as needed"])
def listing(request, monkeypatch):
    if request.param == "listed as needed":
        streamed(monkeypatch, block=8, spare=1)
        monkeypatch.setattr("ilap_torch.market.estimate._candidates._LONG", 1)
        monkeypatch.setattr("ilap_torch.market._loop._SAMPLE", 0)
    return request.param


def assert_supported(result, values, capacities, demands, rules):
    """No user gains by any other set of items that the user's own rules allow."""
    own = [limit for limit in rules.get("limits", []) if limit.users == "each"]
    sets, filled = every_allocation((1, values.shape[1])), rules.get("fill") or rules.get("fair")
    for user, held in enumerate(result.allocation):
        theirs = {"limits": own, "unlisted": rules.get("unlisted", -np.inf)}
        if "pinned" in rules:
            pins = rules["pinned"][1][rules["pinned"][0] == user]
            theirs["pinned"] = 0 * pins, pins
        row = np.where(np.isnan(values[user]), theirs["unlisted"], values[user])
        surplus = np.nan_to_num(row, neginf=0) - result.prices * rules.get("sizes", np.ones(len(values)))[user]
        fine = judged(sets, values[[user]], 9, demands[user], theirs)[0] & (
            sets.sum((1, 2)) >= held.sum() * bool(filled)
        )
        assert (sets[fine, 0] @ surplus).max() <= held @ surplus + 1e-6


@pytest.mark.slow
def test_mixtures_agree_with_enumeration(listing):
    seen, first = Counter(), 1000 * (listing != "listed whole")
    for seed in range(first, first + 500):
        values, *terms, rules = random_market(seed)
        given, solver = (
            stated(values, seed // 2),
            "scipy" if seed % 7 == 0 else "auto",
        )
        if (expected := optimum(values, *terms, rules)) is None:
            with pytest.raises(InputError, match=r"cannot (all hold|be met)|above its capacity"):
                solve_market(given, *terms, **rules, solver=solver)
            seen["impossible"] += 1
            continue
        result = solve_market(given, *terms, **rules, solver=solver, seed=seed)
        fine, [found] = judged(result.allocation[None], values, *terms, rules)
        assert fine.all() and found == pytest.approx(expected, abs=1e-7) and result.gap == 0, seed
        assert result.welfare == pytest.approx(
            np.nan_to_num(values, nan=rules.get("unlisted", 0))[result.allocation].sum()
        )
        if result.supported:
            assert_supported(result, values, *terms, rules)
        seen.update(["supported" if result.supported else "unsupported", *rules])
    assert len(seen) == 15 and min(seen.values()) > 10


class Knowing(Policy):
    told: tuple = ()

    def believe(self):
        return Belief(self.history.scatter.new_tensor([self.told]))


def test_a_provider_keeps_to_the_rules_by_id(listing):
    for seed in range(2000, 2080):
        values, capacities, demands, rules = random_market(seed)
        values, _ = np.round(values * 3) / 4, rules.pop("unlisted", None)
        users, items = (
            np.array([f"{side}{k}" for k in range(size)]) for side, size in zip("ui", values.shape, strict=True)
        )
        named = rules | {"change_cost": 2 * rules.setdefault("change_cost", 0)}
        named |= {
            name: (users[rules[name][0]], items[rules[name][1]]) for name in ("pinned", "previous") if name in rules
        }
        named |= {name: dict(zip(users, rules[name], strict=True)) for name in ("weights", "sizes") if name in rules}
        named |= {"together": [users[group] for group in rules.get("together", [])]}
        provider = Provider(users, items, Knowing, max_reward=2, told=np.nan_to_num(values).tolist())
        if (expected := optimum(values, capacities, demands, rules)) is None:
            with pytest.raises(InputError):
                provider.offer(capacities, demands, ~np.isnan(values), **named)
            assert provider._bandit.policy.model.round == 0
            continue
        offer = provider.offer(capacities, demands, ~np.isnan(values), **named)
        chosen = (
            (users[:, None, None] == offer.users) & (items[:, None] == offer.items)
            if offer.users
            else np.zeros((*values.shape, 1), bool)
        )
        fine, [found] = judged(chosen.any(2)[None], values, capacities, demands, rules)
        assert fine.all() and found == pytest.approx(expected, abs=1e-6), seed


def relaxation(values, capacities, demands, rules):
    """The dense LP's optimum, which a network's vertices attain."""
    users, items = values.shape
    sets = [(np.eye(users), np.ones((1, items)), 0, demands), (np.ones((1, users)), np.eye(items), 0, capacities)]
    for each in rules.get("limits", []):
        sets.append(
            (groups_of(each.users, users), groups_of(each.items, items), each.at_least or 0, each.at_most or 1e9)
        )
    rows = [LinearConstraint(kron(csr_array(left * 1.0), right * 1.0), low, high) for left, right, low, high in sets]
    gains = values * rules.get("weights", np.ones(users))[:, None]
    return -milp(-gains.ravel(), constraints=rows, bounds=Bounds(0, 1)).fun


@pytest.mark.parametrize("form", ["dense", "factors", "unlisted"])
def test_networks_that_are_listed_as_needed_agree_with_the_dense_lp(form, monkeypatch):
    monkeypatch.setattr(IntegerSearch, "most_pairs", 1)
    streamed(monkeypatch, block=500, spare=2)
    for seed in range(6):
        rng = np.random.default_rng(seed)
        factors = LowRank(rng.normal(size=(120, 3)) + 0.5, rng.normal(size=(24, 3)) + 0.5)
        values, groups, listed = np.asarray(factors), list("ab" * 12), rng.random((120, 24)) < 0.1
        rules = [
            {"limits": [Limit(items=groups, at_most=70), Limit("each", at_least=1)]},
            {"limits": [Limit("each", groups, at_most=1), Limit(items=groups, at_least=100, at_most=110)]},
            {"limits": [Limit(list("ab" * 60), "each", at_most=4), Limit(list("ab" * 60), at_least=90)]},
        ][seed % 3] | {"weights": rng.integers(1, 2 + seed, 120)}
        given, more = values if form == "dense" else factors, {}
        if form == "unlisted":
            given, more, values = csr_array(values * listed), {"unlisted": 0.25}, np.where(listed, values, 0.25)
        result = solve_market(given, 10, 2, **rules, **more)
        fine, [[_, _, total, _]] = judged(result.allocation[None], values, 10, 2, rules)
        assert fine.all() and total == pytest.approx(relaxation(values, 10, 2, rules), rel=1e-9)


def test_a_large_market_with_rules_makes_no_users_by_items_array():
    rng, (users, items) = np.random.default_rng(0), (4000, 8000)
    values = csr_array((np.ones(users), (np.arange(users), rng.integers(50, size=users))), shape=(users, items))
    limits = [Limit(items=np.arange(items) // 2, at_most=1), Limit("each", np.arange(items) % 3, at_most=1)]
    solve_market([[1]], 1, limits=Limit(at_most=1))
    with LargestArray() as largest:
        result = solve_market(values, 1, unlisted=0.5, limits=limits)
    assert result.welfare == 25 + 0.5 * (users - 25) and largest.host_bytes < users * items


@pytest.mark.parametrize(
    ("rules", "prices", "supported"),
    [
        # The second user would pay 5 - 3 for the first project, and 4 - 3 for the second, which is empty.
        ({"limits": [Limit(items=["A", "A", "B"], at_most={"A": 1})]}, [2, 1, 0], True),
        ({"limits": [Limit(users=["x", "y"], items="each", at_most=1)]}, [1, 0, 0], True),
        ({"weights": [1, 2]}, [1, 0, 0], False),
        ({"pinned": ([0], [2])}, [0, 0, 0], True),
    ],
)
def test_prices_by_hand(rules, prices, supported):
    result = solve_market([[5, 4, 1], [5, 4, 3]], 1, **rules)
    assert (result.prices.tolist(), result.supported) == (prices, supported)


@pytest.mark.parametrize("more", [{}, {"sizes": 2}])
@pytest.mark.parametrize("value", [1, np.pi])
def test_a_pair_that_is_worth_nothing_is_allocated_only_if_it_was_before(value, more):
    for seed in range(20):
        result = solve_market([[0, 0, 1, value]], 2, 4, previous=([0], [1]), seed=seed, **more)
        assert result.items.tolist() == [1, 2, 3]


def test_a_limit_that_cannot_bind_leaves_the_lowest_prices(listing):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        values, capacities = rng.normal(0.5, 1, (14, 6)), rng.integers(0, 5, 6)
        terms = {"demands": rng.integers(1, 3, 14), "minimums": np.minimum(capacities, 2) * (seed % 2)}
        terms["fill"], limit = seed % 3 == 0, Limit(items=list("aabbcc"), at_most=99)
        plain, limited = (solve_market(values, capacities, **terms, limits=each) for each in ([], [limit]))
        assert (limited.allocation == plain.allocation).all()
        assert limited.prices == pytest.approx(plain.prices, abs=1e-9), seed


def test_huge_values_stand_beside_small_ones():
    values = [[1e30, 0.1, 0.3], [-1e30, 0.2, 0.5], [0.3, 0.4, 0.6]]
    for rules in ({"limits": [Limit(items=["a", "b", "b"], at_most=1)]}, {"sizes": [1, 1, 2]}):
        result = solve_market(values, [1, 0, 2], **rules)
        assert (result.users.tolist(), result.items.tolist()) == ([0, 2], [0, 2])


def test_a_conflict_names_only_its_own_rules_in_the_callers_labels():
    values = pd.DataFrame(1.0, ["ann", "bo", "cy"], ["art", "law", "zoo"])
    teachers = pd.Series({"law": "Ng", "art": "Ng", "zoo": "Wu"}, name="teacher")
    rules = {"pinned": ([0, 1, 2], [0, 1, 2]), "limits": [Limit(items=teachers, at_most=1)]}
    for more in ({}, {"sizes": [1, 2, 1]}):
        with pytest.raises(InputError) as error:
            solve_market(values, 3, **rules, **more)
        assert (
            "user 'ann' is pinned to item 'art'; user 'bo' is pinned to item 'law', "
            "but at most 1 for the items of teacher 'Ng'."
        ) in str(error.value)


def test_an_answer_that_is_not_proved_says_so(monkeypatch):
    call = _highs.call

    def stopped(*arguments, **options):
        reply = call(*arguments, **options)
        bound = reply.bound and 1.25 * reply.bound
        return reply._replace(status=_highs.STOPPED, bound=bound, x=reply.x if found else None)

    monkeypatch.setattr(_highs, "call", stopped)
    # HiGHS counts from the start, so the bound above is a quarter beyond the total only if the start is empty.
    monkeypatch.setattr("ilap_torch.market.back_ends._integer._starts", lambda *_: [NO_PAIRS])
    provider, found = Provider(2, 1, "cucb"), True
    assert solve_market([[1], [2]], 2, sizes=[1, 2]).gap == provider.offer(2, sizes=[1, 2]).gap == pytest.approx(0.25)
    found = False
    assert solve_market([[1], [2]], 2, sizes=[1, 2]).gap == np.inf
    with pytest.raises(InputError, match="found in time"):
        provider.offer(2, sizes=[1, 2], minimums=1)
    assert provider._bandit.policy.model.round == 1


@pytest.mark.parametrize(
    ("rules", "title"),
    [
        ({"sizes": 2}, "sizes"),
        ({"closable": True, "minimums": 2}, "closable"),
        ({"together": [[0, 70_000]]}, "together"),
        (
            {"limits": [Limit("each", [[k, k + 1] for k in range(500)], at_most=1)]},
            "the limit on each user and each item",
        ),
    ],
)
def test_a_market_too_large_for_an_integer_program_is_refused_by_its_rule(rules, title, monkeypatch):
    monkeypatch.setattr("ilap_torch.market._loop.estimate", lambda *_: pytest.fail("too late"))
    with pytest.raises(InputError, match=f"With {title}"):
        solve_market(LowRank(np.ones((100_000, 1)), np.ones((500, 1))), 5, 2, **rules)


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"limits": [Limit()]}, "needs at_most"),
        ({"limits": [3]}, "list of Limit"),
        ({"limits": [Limit(items=["a"], at_most=1)]}, "each of the 2 items"),
        ({"limits": [Limit(items="ab", at_most=1)]}, "each of the 2 items"),
        ({"limits": [Limit(items=["a", "b"], at_most={"c": 1})]}, "'c', which is none of the groups"),
        ({"limits": [Limit("each", ["a", "b"], at_most={"a": 1})]}, "one side alone"),
        ({"limits": [Limit(at_most=1.5)]}, "whole numbers"),
        ({"limits": [Limit(at_most=1, at_least=2)]}, "at least 2 for everybody together, but at most 1"),
        ({"pinned": [(0, 1), (1, 0)]}, "zip"),
        ({"pinned": ([2], [0])}, "Unknown user 2"),
        ({"previous": ([0], [-1])}, "Unknown item -1"),
        ({"change_cost": 1}, "previous"),
        ({"weights": [1, -1]}, "user 1 has -1"),
        ({"weights": [1, 1e308]}, "overflow"),
        ({"sizes": [1, 0.5]}, "whole numbers"),
        ({"closable": [1, 2]}, "true or false"),
        ({"together": [0, 1]}, "list of groups"),
        ({"time_limit": 0}, "time_limit"),
        ({"unlisted": np.nan}, "unlisted"),
        ({"fair": True, "prices": "highest"}, "lowest"),
    ],
)
def test_a_mistake_is_named(rules, message):
    with pytest.raises(InputError, match=re.escape(message)):
        solve_market([[1, 2], [3, 4]], 1, **rules)

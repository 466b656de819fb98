"""A market that is shared among processes has the answer of the dense LP in one."""

import re

import numpy as np
import pytest
import torch.distributed as dist
from scipy.sparse import csr_array

from ilap_torch import Limit, LowRank, Provider, solve_market
from ilap_torch.core.processes import shards_of
from tests.processes.launch import in_group, mistake, share
from tests.support import ROOT, streamed

SEEDS = range(24)


def drawn(seed):
    """Keywords of `solve_market`. Two markets in three have ties."""
    rng = np.random.default_rng(seed)
    users, items, most = int(rng.integers(1, 70)), int(rng.integers(1, 9)), int(rng.integers(1, 4))
    left, right = rng.normal(size=(users, 3)), rng.normal(size=(items, 3))
    if seed % 3:
        left, right = np.rint(left[:, : seed % 3]), np.rint(right[:, : seed % 3])
    values = [left @ right.T, LowRank(left, right), csr_array(left @ right.T * (rng.random((users, items)) < 0.7))]
    capacities, fill = rng.integers(0, 2 * most * users // items + 2, items), bool(rng.random() < 0.25)
    return {
        "values": values[rng.integers(3)],
        "capacities": capacities,
        "demands": rng.integers(0, most + 1, users),
        "eligible": rng.random((users, items)) < 0.8 if rng.random() < 0.4 else None,
        "minimums": rng.integers(0, capacities // 3 + 1) if rng.random() < 0.4 else None,
        "fill": fill,
        "prices": "highest" if not fill and rng.random() < 0.25 else "lowest",
    }


def with_limits(seed):
    """The rules of each user are arrays [N]."""
    market, rng = drawn(seed) | {"prices": "lowest"}, np.random.default_rng([seed, 2])
    users, items = market["values"].shape
    kinds = [
        {"limits": [Limit(items=rng.integers(3, size=items), at_most=users // 4)]},
        {"limits": [Limit("each", rng.integers(2, size=items), at_most=1)]},
        {"limits": [Limit(np.sort(rng.choice(["a", "b", "c"], users)), "each", at_most=2)]},
        {"limits": [Limit(np.sort(rng.integers(4, size=users)), at_most=5)], "fair": seed % 2 == 0},
        {"limits": [Limit("each", at_least=(rng.random(users) < 0.1) & (market["demands"] > 0))]},
        {"pinned": (np.array([users - 1]), np.array([0])), "weights": np.ones(users)},
        {"previous": (rng.integers(users, size=9), rng.integers(items, size=9)), "unlisted": 0.5},
    ]
    return market | kinds[seed % len(kinds)]


def cut(market, users):
    """The keywords of the process that has these users."""
    rows, own = slice(users.start, users.stop), dict(market)

    def part(given):
        return given[rows] if isinstance(given, np.ndarray | csr_array) else given

    values = own["values"]
    own["values"] = (
        LowRank(values.user_factors[rows], values.item_factors) if isinstance(values, LowRank) else values[rows]
    )
    own |= {name: part(own[name]) for name in ("demands", "eligible", "weights") if name in own}
    own["limits"] = [
        Limit(part(each.users), each.items, each.at_most, part(each.at_least)) for each in own.get("limits", ())
    ]
    for name in {"pinned", "previous"} & set(own):
        kept = np.isin(own[name][0], users)
        own[name] = (own[name][0][kept] - users.start, own[name][1][kept]) if kept.any() else None
    return own


def solve_all(group, draw, solver, stream, seeds=SEEDS):
    if stream:
        streamed(patch := pytest.MonkeyPatch(), block=64, spare=1)
        patch.setattr("ilap_torch.market.estimate._search._LEAST_SAMPLE", 4)
        patch.setattr("ilap_torch.market.estimate._search._FRACTIONAL", 1)
        patch.setattr("ilap_torch.market.estimate._candidates._LONG", 1)
        patch.setattr("ilap_torch.core.collectives._SKETCH", 8)
    answers = []
    for seed in seeds:
        users = share(group, (market := draw(seed))["values"].shape[0], seed)
        own = cut(market, users) | {"solver": solver, "group": group, "device": "cpu"}
        if not (answer := mistake(solve_market, **own)):
            result = solve_market(**own)
            answer = result.users + users.start, result.items, result.prices, result.welfare
        answers.append(answer)
    return answers


def hold_to_the_dense_lp(draw, answers, seeds=SEEDS):
    solved = 0
    for seed, parts in zip(seeds, zip(*answers, strict=True), strict=True):
        if mistake(solve_market, **(market := draw(seed)), solver="linprog"):
            assert len(set(parts)) == 1 and "cannot" in parts[0], seed
            continue
        whole, solved = solve_market(**market, solver="linprog"), solved + 1
        users, items = (np.concatenate([part[k] for part in parts]) for k in (0, 1))
        loads = np.bincount(items, minlength=len(whole.prices))
        assert (loads <= market["capacities"]).all() and (
            market["minimums"] is None or (loads >= market["minimums"]).all()
        )
        assert (np.bincount(users, minlength=len(market["demands"])) <= market["demands"]).all(), seed
        assert market["eligible"] is None or market["eligible"][users, items].all()
        assert not market["fill"] or len(users) == len(whole.users), seed
        if "unlisted" not in market:
            values = (
                market["values"].toarray() if isinstance(market["values"], csr_array) else np.asarray(market["values"])
            )
            assert values[users, items].sum() == pytest.approx(whole.welfare), seed
        for *_, prices, welfare in parts:
            assert welfare == pytest.approx(whole.welfare, rel=1e-13), seed
            # Under fill, the prices depend on who is left out of a tie.
            if not ((market["fill"] or market.get("fair")) and seed % 3):
                assert prices == pytest.approx(whole.prices, abs=1e-9), seed
    assert solved > len(seeds) / 2


@pytest.mark.parametrize(
    ("size", "solver", "stream"), [(1, "flow", True), (2, "flow", False), (2, "scipy", True), (3, "flow", True)]
)
@pytest.mark.slow
def test_any_number_of_processes_get_the_welfare_and_prices_of_the_dense_lp(size, solver, stream):
    hold_to_the_dense_lp(drawn, in_group(size, solve_all, drawn, solver, stream))


@pytest.mark.parametrize(("size", "stream"), [(2, False), (3, True)])
@pytest.mark.slow
def test_so_they_do_under_the_rules_that_are_networks(size, stream):
    hold_to_the_dense_lp(with_limits, in_group(size, solve_all, with_limits, "flow", stream))


def large(users, kinds):
    rng = np.random.default_rng(0)
    left = rng.random((kinds, 5))[rng.integers(kinds, size=users)] if kinds else rng.random((users, 5))
    return LowRank(left, rng.random((40, 5))), rng.integers(1, users // 20, 40)


def solve_large(group, users, kinds):
    (values, capacities), processes = large(users, kinds), shards_of(group)
    own = LowRank(values.user_factors[processes.share(users)], values.item_factors)
    result = solve_market(own, capacities, group=processes, device="cpu")
    return result.welfare, result.prices.tolist(), processes.sent


@pytest.mark.parametrize("kinds", [0, 6], ids=["all differ", "six kinds of user"])
@pytest.mark.slow
def test_a_market_of_many_blocks_has_the_same_welfare_and_prices_to_the_last_bit(kinds):
    alone = solve_market(*large(15_000, kinds), device="cpu")
    for size in (1, 2, 3):
        for welfare, prices, _ in in_group(size, solve_large, 15_000, kinds):
            assert (welfare, prices) == (alone.welfare, alone.prices.tolist())


def test_what_crosses_does_not_grow_with_the_users():
    few, many = (sum(sent for *_, sent in in_group(2, solve_large, users, 0)) for users in (20_000, 200_000))
    assert many < 2 * few


def mistakes(group):
    rank, values = dist.get_rank(group), np.ones((2, 3))
    calls = {
        "Process 1: values[0, 0] is nan": {"values": values * [1, np.nan][rank]},
        "Process 0: demands must be whole": {"demands": rank - 1},
        "Processes 0 and 1 differ in their capacities": {"capacities": 1 + rank},
        "Processes 0 and 1 differ in their items": {"values": np.ones((2, 3)), "prices": ["lowest", "highest"][rank]},
        "Processes 0 and 1 differ in the limit on each item": {"limits": [Limit(items="each", at_most=rank)]},
        "Process 1: Unknown user 5": {"pinned": ([5 * rank], [0])},
        "The minimums cannot be met: items 0, 1, 2 need 6 in all, but the eligible users can take only 4": {
            "minimums": 2
        },
        "The values overflow": {"values": values * 6e307},
        "solver=linprog cannot be shared": {"solver": "linprog"},
        "The rule `sizes`, which is no network, cannot": {"sizes": [1, 2]},
        "The rule `together`": {"together": [[0, 1]]},
        "The rule `closable`": {"closable": True},
        "A market with the limit on each user and each item group, which is no network, cannot": {
            "limits": [Limit("each", [["a"], ["a", "b"], ["b"]], at_most=1)],
            "demands": 3,
        },
    }
    usual = {"values": values, "capacities": 2, "group": group}
    messages = {start: mistake(solve_market, **usual | keywords) for start, keywords in calls.items()}
    return messages, solve_market(**usual).welfare


def test_a_mistake_in_one_process_is_the_same_error_in_all_and_the_group_goes_on():
    first, second = in_group(2, mistakes)
    assert first == second and first[1] == 4
    assert {start: message for start, message in first[0].items() if not str(message).startswith(start)} == {}


def test_the_manuals_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    [code] = re.findall(r'```python title="market.py"\n(.*?)```', (ROOT / "docs/processes.md").read_text(), re.DOTALL)
    first, second = in_group(2, example, code.replace('dist.init_process_group("gloo")', ""))
    whole = solve_market(np.vstack([np.random.default_rng(rank).random((100, 5)) for rank in (0, 1)]), 20)
    assert first[0] == second[0] == whole.welfare and first[1] + second[1] == 100


def test_the_manuals_policy_is_shared_once_it_declares_its_buffers():
    [code] = re.findall(r'title="decaying.py"\n(.*?)```', (ROOT / "docs/parts.md").read_text(), re.DOTALL)
    assert in_group(2, own_policy, code + "\n    user_buffers = ()") == [[0], [3]]


def own_policy(group, code):
    exec(code, names := {"__name__": __name__})
    users = [[0, 1], [2, 3]][rank := dist.get_rank(group)]
    provider = Provider(users, 2, names["Decaying"], noise=0.01, group=group)
    provider.observe(users * 2, [0, 0, 1, 1], [[1, 0, 0, 0], [0, 0, 0, 1]][rank])
    return provider.offer(1).users


def example(group, code):
    exec(code, names := {})
    return names["result"].welfare, len(names["offer"].users)


def test_a_group_must_be_one():
    assert mistake(solve_market, [[1]], 1, group="gloo").startswith("group must be a process group")

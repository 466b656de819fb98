"""A provider whose users are shared among processes."""

import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed as dist

from ilap_torch import InputError, Limit, Provider
from ilap_torch.core.errors import LostProcessError
from ilap_torch.policies import Belief, Policy
from ilap_torch.storage import archive
from tests.processes.launch import in_group, mistake, share
from tests.support import streamed

USERS, ITEMS = 48, 9
_RNG = np.random.default_rng(0)
FEATURES = _RNG.random((ITEMS, 2))
MEANS = _RNG.random((USERS, 2)) @ FEATURES.T / 1.5


def log(kind="real", count=2500):
    """Users, items, times, and the arguments that follow those ids. Item 0 turns bad where the kind says so."""
    rng = np.random.default_rng(1)
    users, items, times = rng.integers(USERS, size=count), rng.integers(ITEMS, size=count), np.arange(count)
    means = MEANS[users, items] + (kind == "changing") * (items == 0) * np.where(times < count / 2, 0.6, -0.3)
    noisy, prices = means + 0.1 * rng.normal(size=count), rng.random(count)
    numbers = {
        "binary": [1.0 * (rng.random(count) < means)],
        "amount": [means * rng.lognormal(0, 0.7, count) * (rng.random(count) < 0.7)],
        "purchase": [prices, noisy > prices],
        "typos": [np.where(times % 500 == 499, 44, noisy)],
    }
    return users, items, times, numbers.get(kind, [noisy])


def taught(group, algorithm, kind="real", seed=None, ids=False, **options):
    own = range(USERS) if group is None else share(group, USERS, seed)
    features = FEATURES if algorithm.startswith("cx") or options.pop("described", False) else None
    provider = Provider(own, ITEMS, algorithm, 2, features, device="cpu", group=group, **options)
    users, items, times, numbers = log(kind, 300 if ids else 2500)
    mine = np.isin(users, own)
    more = {"times": times[mine]} if ids or kind == "changing" else {}
    more |= {"event_ids": times[mine]} if ids else {}
    observe = provider.observe_purchases if kind == "purchase" else provider.observe
    observe(users[mine], items[mine], *(each[mine] for each in numbers), **more)
    return provider


def predictions(provider):
    """Means and deviations [2, n, M]."""
    users = np.repeat(np.array(provider.users, int), len(provider.items))
    shape = 2, len(provider.users), len(provider.items)
    return np.reshape(provider.predict(users, provider.items * len(provider.users)), shape)


def joined(parts):
    return np.concatenate(parts, axis=1)


EXACT = {
    "cx_ilap": ("cx_ilap", {}),
    "cx_ilap, bounded": ("cx_ilap", {"bounded": True}),
    "cx_ilap, theory": ("cx_ilap", {"radius": "theory", "horizon": 9, "noise": 0.1}),
    "lr_ilap": ("lr_ilap", {}),
    "lr_ilap, gradient": ("lr_ilap", {"optimizer": "gradient", "steps": 5}),
    "cx_ilap, alternating": ("cx_ilap", {"optimizer": "gradient", "search": "alternate", "solver": "scipy"}),
    "lr_ilap, alternating": ("lr_ilap", {"optimizer": "gradient", "search": "alternate", "solver": "scipy"}),
    "lr_ilap, fixed prior": ("lr_ilap", {"gamma": 0.03}),
    "cx_rwe": ("cx_rwe", {}),
    "lr_rwe": ("lr_rwe", {}),
    "cucb": ("cucb", {}),
    "cx_bayes": ("cx_bayes", {}),
}


def first_rounds(group, stream):
    with pytest.MonkeyPatch.context() as patch:
        if stream:
            streamed(patch, block=200, spare=10)
            patch.setattr("ilap_torch.market._rounds._LARGE", np.inf)
        results = {}
        for name, (algorithm, options) in EXACT.items():
            # No share is empty, since its idle place would count as a user.
            provider = taught(group, algorithm, **options)
            assert provider.users
            results[name] = predictions(provider), provider.noise, provider.offer(7, 1 + stream)
        return results


@pytest.mark.parametrize(("size", "stream"), [(2, False), (3, True)])
@pytest.mark.slow
def test_the_policies_without_a_sampler_play_as_in_one_process(size, stream):
    results = in_group(size, first_rounds, stream)
    for name, (expected, noise, offer) in first_rounds(None, stream).items():
        parts, noises, offers = zip(*(each[name] for each in results), strict=True)
        assert joined(parts) == pytest.approx(expected, abs=2e-4), name
        assert noises == pytest.approx([noise] * size, rel=1e-4), name
        pairs = {pair for each in offers for pair in zip(each.users, each.items, strict=True)}
        assert len(pairs ^ set(zip(offer.users, offer.items, strict=True))) <= (
            0 if name != "cx_ilap, theory" else 200
        ), name
        assert all(each.prices.tolist() == offers[0].prices.tolist() for each in offers), name
        # Expected prices in a market of many blocks rest on lists that are drawn by chance.
        assert offers[0].prices == pytest.approx(offer.prices, abs=0.02 if name == "cx_bayes" and stream else 1e-3), (
            name
        )


KINDS = "real", "binary", "amount", "purchase", "typos", "changing"


def sampled(group, seed=0):
    few_sweeps(20)
    results = {}
    for number, kind in enumerate(KINDS):
        provider = taught(group, "bayes", kind, seed + number, described=kind == "real")
        offer = provider.offer(4)
        results[kind] = predictions(provider), provider.likelihood, provider.noise, len(provider.outliers.users), offer
    return results


@pytest.mark.slow
def test_bayes_learns_as_in_one_process_within_its_sampling_noise():
    results = in_group(3, sampled)
    assert any(not each[kind][0].size for each in results for kind in KINDS), "no share was empty"
    for kind, ((mean, deviation), likelihood, noise, outliers, offer) in in_group(1, without_a_group, sampled)[
        0
    ].items():
        parts, likelihoods, noises, left_out, offers = zip(*(each[kind] for each in results), strict=True)
        theirs, their_deviation = joined(parts)
        assert np.sqrt(np.mean(((theirs - mean) / deviation) ** 2)) < 0.4, kind
        assert their_deviation.mean() == pytest.approx(deviation.mean(), rel=0.15), kind
        assert (set(likelihoods), sum(left_out)) == ({likelihood}, outliers), kind
        assert len(set(noises)) == 1 and noises[0] == pytest.approx(noise, rel=0.1), kind
        assert np.bincount([item for each in offers for item in each.items]).max() <= 4
        assert np.abs(offers[0].prices - offer.prices).mean() < 0.03, kind
    assert sum(each["typos"][3] for each in results) == 5
    assert joined([each["changing"][0] for each in results])[0, :, 0].mean() == pytest.approx(
        MEANS[:, 0].mean() - 0.3, abs=0.05
    )


def live(group):
    provider = taught(group, "cx_ilap", ids=True)
    users, _, times, _ = log(count=300)
    provider.retract(times[np.isin(users, provider.users) & (times < 9)])
    provider.remove_users([user for user in provider.users if user < 3])
    provider.add_users([USERS] * (USERS - 1 in provider.users))
    provider.add_items(["new"], [[0.5, 0.5]])
    provider.remove_items([4])
    provider.observe([USERS] * (USERS in provider.users), "new", [0.9] * (USERS in provider.users))
    limits = [Limit({user: user % 2 for user in provider.users}, "each", at_most=1)]
    return predictions(provider), provider.offer(5, minimums=1, repeats=False, limits=limits)


def test_a_group_retracts_removes_adds_and_keeps_to_rules_as_one_process_does():
    (parts, offers), (expected, offer) = zip(*in_group(3, live), strict=True), live(None)
    assert joined(parts) == pytest.approx(expected, abs=1e-4)
    assert [[name for each in offers for name in getattr(each, side)] for side in ("users", "items")] == [
        offer.users,
        offer.items,
    ]


def any_calls(group, algorithm, seed, calls=25):
    """Random calls, in a market of many blocks, beside a plain dictionary of this process's events."""
    few_sweeps(2)
    streamed(pytest.MonkeyPatch(), block=16, spare=2)
    rank, events, buying = dist.get_rank(group), {}, algorithm == "purchases"
    retracted = {}
    common, own = np.random.default_rng(seed), np.random.default_rng([seed, 1 + rank])
    features = {"item_features": FEATURES[:4]} if algorithm.startswith("cx") else {}
    provider = Provider(
        share(group, 12, seed), 4, "bayes" if buying else algorithm, device="cpu", group=group, **features
    )
    for call in range(calls):
        kind = common.choice(["observe"] * 3 + ["retract", "remove", "add", "offer", "offer", "save"])
        if kind == "observe":
            count = 30 * bool(provider.users and own.random() < 0.8)
            users, items = (
                list(own.choice(np.array(side, object), count)) for side in (provider.users, provider.items)
            )
            named, rewards = own.integers(60, size=count).tolist() if own.random() < 0.5 else None, own.random(count)
            extra = {"event_ids": named, "times": own.integers(9, size=count) if own.random() < 0.5 else None}
            if buying:
                provider.observe_purchases(users, items, own.random(count), rewards := rewards.round(), **extra)
            else:
                provider.observe(users, items, rewards, **extra)
            names = named or [(call, k) for k in range(count)]
            delivered = zip(names, zip(users, items, rewards, strict=True), strict=True)
            events |= {name: event for name, event in delivered if name not in retracted}
        elif kind == "retract":
            provider.retract(gone := [name for name in events if type(name) is int and own.random() < 0.3])
            retracted |= {name: events.pop(name)[0] for name in gone}
        elif kind == "remove":
            provider.remove_users(provider.users[: own.integers(3)])
            events = {name: event for name, event in events.items() if event[0] in provider.users}
            retracted = {name: user for name, user in retracted.items() if user in provider.users}
        elif kind == "add":
            provider.add_users([f"{rank} {call}"] * own.integers(2))
        elif kind == "save":
            provider.save("provider")
            provider = Provider.load("provider", "cpu", group=group)
        else:
            offer = provider.offer(2, own.integers(3, size=len(provider.users)), fill=common.random() < 0.3)
            dist.all_reduce(loads := torch.tensor(np.bincount(np.array(offer.items, int), minlength=4)), group=group)
            assert loads.max() <= 2 and np.isfinite(offer.prices).all()
    expected, history = np.zeros((2, *provider._bandit.policy.history.shape[1:])), provider._bandit.policy.history
    for user, item, reward in events.values():
        expected[:, provider.users.index(user), item] += 1, reward
    assert torch.cat([history.counts, history.sums]).numpy() == pytest.approx(expected, abs=1e-4)
    return len(events)


@pytest.mark.parametrize(("algorithm", "seed"), [("bayes", 0), ("purchases", 1), ("lr_ilap", 2), ("cx_bayes", 3)])
@pytest.mark.slow
def test_any_calls_with_any_shares_leave_the_events_that_should_stand(tmp_path, monkeypatch, algorithm, seed):
    monkeypatch.chdir(tmp_path)
    assert sum(in_group(2 + seed % 2, any_calls, algorithm, seed)) > 0


def few_sweeps(count):
    """The process ends with the test, so nothing is undone."""
    pytest.MonkeyPatch().setattr("ilap_torch.policies.models._gibbs._COLD_SWEEPS", count)
    pytest.MonkeyPatch().setattr("ilap_torch.provider._timeline._STEPS", 4)


def saving(group, algorithm, kind, folder, seed=None):
    few_sweeps(10)
    provider = taught(group, algorithm, kind, seed, ids=True)
    provider.offer(4)
    provider.save(folder)
    return provider.users, predictions(provider)


def loading(group, folder, again=None):
    few_sweeps(10)
    provider = Provider.load(folder, "cpu", group=group)
    users, seen, history = provider.users, predictions(provider), provider._bandit.policy.history
    sums = history.sums[0, : len(users)].numpy()
    if again:
        provider.save(again)
    every, _, times, _ = log(count=300)
    provider.retract(times[np.isin(every, users) & (times < 100)])
    return users, seen, sums, float(provider._bandit.policy.history.pair_counts.sum())


def without_a_group(_, function, *arguments):
    return function(None, *arguments)


@pytest.mark.parametrize(("algorithm", "kind"), [("lr_ilap", "real"), ("bayes", "purchase"), ("bayes", "typos")])
@pytest.mark.slow
def test_what_three_processes_saved_loads_on_any_number(tmp_path, algorithm, kind):
    shares, parts = zip(
        *in_group(3, saving, algorithm, kind, tmp_path / "three", 3 if algorithm == "bayes" else None), strict=True
    )
    same = in_group(3, loading, tmp_path / "three")
    assert all(
        users == each[0] and np.array_equal(seen, each[1])
        for users, seen, each in zip(shares, parts, same, strict=True)
    )

    two = in_group(2, loading, tmp_path / "three", tmp_path / "two")
    assert [each[0] for each in two] == [list(range(24)), list(range(24, 48))]
    alone = in_group(1, without_a_group, loading, tmp_path / "two", tmp_path / "file")
    users, items, _, numbers = log(kind, 300)
    sums = np.zeros((USERS, ITEMS))
    np.add.at(sums, (users, items), numbers[-1])
    for results in (two, alone, in_group(3, loading, tmp_path / "file")):
        (mean, deviation), theirs = joined(parts), joined([each[1] for each in results])[0]
        assert np.sqrt(np.mean(((theirs - mean) / deviation) ** 2)) < (0.3 if algorithm == "bayes" else 0.001)
        assert np.concatenate([each[2] for each in results]) == pytest.approx(sums, abs=1e-5)
        assert sum(each[3] for each in results) == 200


def dying_in_a_save(group, folder, victim, writes):
    """The `victim` is killed as it is about to write for the next time, after so many."""
    provider = taught(group, "cucb")
    provider.save(folder)
    provider.observe(provider.users[0], 0, [1.9])
    write, count = archive.write_atomically, iter(range(9))

    def deadly(path, content):
        if next(count) == writes:
            path.with_name(f".{path.name}.00.partial").write_bytes(content[:100])
            os.kill(os.getpid(), signal.SIGKILL)
        write(path, content)

    if dist.get_rank(group) == victim:
        archive.write_atomically = deadly
    try:
        provider.save(folder)
    except LostProcessError:
        return "stopped"
    return "saved"


@pytest.mark.parametrize(("victim", "writes"), [(1, 0), (0, 0), (0, 1)], ids=["a part", "the first part", "the index"])
def test_a_death_in_a_save_stops_the_others_and_leaves_the_last_save_whole(tmp_path, victim, writes):
    outcomes = in_group(3, dying_in_a_save, tmp_path, victim, writes)
    assert outcomes == [None if rank == victim else "stopped" for rank in range(3)]
    assert predictions(Provider.load(tmp_path, "cpu")) == pytest.approx(predictions(taught(None, "cucb")), abs=1e-5)
    assert in_group(2, dying_in_a_save, tmp_path, None, 0) == ["saved"] * 2
    assert len(list(tmp_path.glob("*.part[0-9]*"))) == 2
    assert Provider.load(tmp_path, "cpu").predict(0, 0).mean > predictions(taught(None, "cucb"))[0, 0, 0] + 0.1


def test_a_missing_part_is_named_and_one_process_saves_over_a_folder(tmp_path):
    in_group(2, saving, "cucb", "real", tmp_path / "folder")
    shutil.copytree(tmp_path / "folder", tmp_path / "broken")
    (part := next(tmp_path.glob("broken/*.part1"))).unlink()
    with pytest.raises(InputError, match=f"{part.name} is missing"):
        Provider.load(tmp_path / "broken")
    Provider.load(tmp_path / "folder").save(tmp_path / "folder")
    assert [file.name for file in tmp_path.glob("folder/*")] == ["provider.ilap"]
    assert len(Provider.load(tmp_path / "folder").users) == USERS


class Own(Policy):
    def believe(self):
        return Belief(self.history.means())


def mistakes(group, folder):
    rank = dist.get_rank(group)
    provider, before = (each := taught(group, "lr_ilap", ids=True)), predictions(each)
    user, usual = provider.users[0], {"users": [f"u{rank}"], "items": 2, "group": group}
    (folder / "file").touch()
    Path(folder, str(rank)).mkdir()
    messages = {
        "Process 1: Unknown user 'ann'": mistake(provider.observe, [[user, "ann"][rank]], 0, [0.5]),
        "Process 0: The reward at position 0 is nan": mistake(provider.observe, user, 0, [[np.nan, 1][rank]]),
        "Process 1: Unknown event 'x'": mistake(
            provider.retract, ["x"] if rank else [int(np.argmax(log(count=300)[0] == user))]
        ),
        "Process 1: Unknown user -1": mistake(provider.remove_users, [[user, -1][rank]]),
        "The user id 'bo' is already present in another process": mistake(provider.add_users, ["bo"]),
        "Processes 0 and 1 differ in their items": mistake(provider.add_items, [f"item {rank}"]),
        "Processes 0 and 1 differ in their capacities": mistake(provider.offer, 1 + rank),
        "The processes made different calls": mistake(provider.offer if rank else provider.add_items, 1),
        "A pacer": mistake(provider.pacer, 1, 5),
        f"{folder / 'file'} is a file": mistake(provider.save, folder / "file"),
        "Process 0: The processes do not all see the same": mistake(provider.save, folder / str(rank)),
        "The user id 1 is already present in another": mistake(Provider, **usual | {"users": range(rank, 2 + rank)}),
        "Processes 0 and 1 differ in their settings": mistake(Provider, **usual, seed=rank),
        "The algorithm LrIr cannot be shared": mistake(Provider, **usual, algorithm="lr_ir"),
        "The algorithm Own cannot be shared": mistake(Provider, **usual, algorithm=Own),
        "A model with user features cannot": mistake(
            Provider, **usual | {"users": [rank, 5 + rank, 9 + rank]}, algorithm="bayes", user_features=[[1], [2], [4]]
        ),
        "bounded=true, for an lr_ algorithm, cannot": mistake(Provider, **usual, algorithm="lr_ilap", bounded=True),
        "A matrix as the initial_estimate cannot": mistake(
            Provider, **usual, algorithm="lr_ilap", initial_estimate=[[1, 1]]
        ),
    }
    return messages, np.array_equal(before, predictions(provider))


def test_a_mistake_in_one_process_is_the_same_error_in_all_and_changes_nothing(tmp_path):
    first, second = in_group(2, mistakes, tmp_path)
    assert first == second and first[1]
    assert {start: message for start, message in first[0].items() if not str(message).startswith(start)} == {}

"""Reading from a provider changes nothing and fits nothing twice, and what is deleted is gone."""

import copy
import enum
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
import torch

from ilap_torch import InputError, Provider, solve_market
from ilap_torch.policies import Algorithm
from ilap_torch.storage.files import _lock

pytestmark = pytest.mark.usefixtures("few_sweeps")


def reloaded(provider):
    provider.save(file := io.BytesIO())
    return Provider.load(io.BytesIO(file.getvalue()))


LOOKS = {
    "predict": lambda provider: provider.predict(0, 0),
    "noise": lambda provider: provider.noise,
    "likelihood and outliers": lambda provider: (provider.likelihood, provider.outliers),
    "save": lambda provider: provider.save(io.BytesIO()),
    "load": reloaded,
    "copy": copy.deepcopy,
}


@pytest.mark.parametrize("look", LOOKS)
@pytest.mark.parametrize("algorithm", ["bayes", "lr_ilap", "lr_ir"])
def test_looking_at_any_moment_changes_no_later_offer(algorithm, look, monkeypatch):
    monkeypatch.setattr("ilap_torch.provider._timeline._STEPS", 4)

    def offers(is_watched):
        rng, provider, made = np.random.default_rng(0), Provider(12, 4, algorithm, rank=2), []
        for step, action in enumerate(["observe", "observe", "offer", "observe", "retract", "observe", "offer"] * 2):
            if action == "observe":
                events = rng.integers(12, size=30), rng.integers(4, size=30), rng.random(30)
                provider.observe(*events, times=step + 3 * rng.random(30), event_ids=30 * step + np.arange(30))
            elif action == "retract":
                provider.retract([30 * (step - 1), 30 * (step - 3)])
            else:
                offer = provider.offer(2)
                made.append((offer.users, offer.items, offer.prices.tolist()))
            if is_watched and isinstance(seen := LOOKS[look](provider), Provider):
                provider = seen
        return made

    assert offers(is_watched=True) == offers(is_watched=False)


@pytest.mark.parametrize("algorithm", ["cx_ilap", "lr_ilap", "lr_rwe"])
def test_a_prediction_does_not_even_round_the_next_prices_differently(algorithm):
    def prices(predicts):
        rng = np.random.default_rng(0)
        features = rng.random((20, 8)) if algorithm == "cx_ilap" else None
        provider = Provider(60, 20, algorithm, 8, features, pricing="risk")
        provider.observe(rng.integers(60, size=900), rng.integers(20, size=900), rng.random(900))
        if predicts:
            provider.predict(0, 0)
        return provider.offer(2).prices.tolist()

    assert prices(predicts=True) == prices(predicts=False)


def test_one_fit_serves_every_reading_and_the_next_offer(monkeypatch):
    fits, believe = [], Algorithm.believe
    monkeypatch.setattr(Algorithm, "believe", lambda policy: fits.append(policy) or believe(policy))
    provider = Provider(3, 2)
    for count in (1, 2):
        provider.observe([0, 1], [0, 1], [0.2, 0.7], times=count)
        for look in (*LOOKS.values(), LOOKS["predict"]):
            look(provider)
        provider.offer(1)
        assert len(fits) == count


def numbers_in(provider):
    """Every number of a saved file, whether in a tensor or not."""

    def numbers(value):
        if isinstance(value, dict):
            value = list(value.values())
        if isinstance(value, list | tuple):
            return [number for each in value for number in numbers(each)]
        return value.flatten().tolist() if isinstance(value, torch.Tensor) else [value] * isinstance(value, float)

    provider.save(file := io.BytesIO())
    return np.array(numbers(torch.load(io.BytesIO(file.getvalue()))), float)


@pytest.mark.parametrize("learnt", [False, True])
def test_no_time_of_a_removed_user_stays_even_in_the_events_that_came_after(learnt):
    provider, moment = Provider(["ann", "bo"], ["bar"]), 1_712_345_678.0
    provider.observe(["ann", "bo"], "bar", [0.5, 0.3], times=[1.7e9, moment])
    for reward in (0.6, 0.7):
        provider.observe("ann", "bar", reward)
    if learnt:
        provider.pacer(1, 1, opens=1.7e9, closes=1.8e9).serve("bo", time=moment)
    assert (np.abs(numbers_in(provider) - moment) < 1).any()
    provider.remove_users("bo")
    assert not (np.abs(numbers_in(provider) - moment) < 1).any()
    times, _, _, rewards = provider._bandit.timeline.log.rows().T
    assert rewards.tolist() == [0.5, 0.6, 0.7] and (np.diff(times) > 0).all()


def test_a_retracted_event_leaves_neither_its_reward_nor_its_id_and_stays_out():
    provider = Provider(["ann", "bo"], ["bar"], "cucb")
    provider.observe(["ann", "bo"], "bar", [0.5, 0.828125], event_ids=["kept", "cancelled"])
    provider.offer(1)
    provider.retract("cancelled")
    assert 0.828125 not in numbers_in(provider)
    provider.save(file := io.BytesIO())
    with zipfile.ZipFile(file) as archive:
        assert not any(b"cancelled" in archive.read(name) for name in archive.namelist())

    provider = reloaded(provider)
    provider.observe(["bo", "ann"], "bar", [0.828125, 0.25], event_ids=["cancelled", "new"])
    assert provider._bandit.policy.history.pair_sums.tolist() == [0.75]
    provider.remove_users("bo")
    assert not provider._bandit.timeline.log.stored()["retracted"]


def test_a_save_removes_what_a_killed_one_left_but_not_what_is_being_written(tmp_path):
    path = tmp_path / "market[1].ilap"
    dead, alive, other = (
        tmp_path / f".{name}.partial" for name in (f"{path.name}.0123abcd", f"{path.name}.89abcdef", "x")
    )
    for each in (dead, alive, other):
        each.write_bytes(b"ann")
    with alive.open("rb") as file:
        _lock(file)
        Provider(1, 1).save(path)
    assert set(tmp_path.iterdir()) == {path, alive, other}


@pytest.mark.parametrize(
    "ids",
    [
        [2.0**53],
        np.array([2.0**53]),
        np.array([2**24], np.float32),
        torch.tensor([2.0**24]),
        pd.Series([2.0**53]),
        2.0**53,
    ],
    ids=lambda ids: type(ids).__name__,
)
def test_a_float_that_may_have_been_rounded_is_no_id(ids):
    provider = Provider([2**24, 2**53], ["bar"])
    for call in (
        lambda: provider.observe(ids, "bar", [0.5]),
        lambda: provider.observe(2**53, "bar", [0.5], event_ids=ids),
        lambda: provider.predict(ids, "bar"),
        lambda: Provider(1, 1).add_users(ids),
    ):
        with pytest.raises(InputError, match="too large to be exact"):
            call()


def test_members_of_an_enum_stand_for_their_values():
    rooms = enum.Enum("Room", {"WINDOW": "window"}, type=str)
    users = enum.IntEnum("User", {"ANN": 7})
    provider = reloaded(Provider(list(users), list(rooms)))
    assert (provider.users, provider.items) == ([7], ["window"])
    assert provider.offer({rooms.WINDOW: 1}, {users.ANN: 1}).items == ["window"]


@pytest.mark.parametrize("rule", [{"weights": {2: 9}}, {"pinned": ([2], ["art"])}, {"together": [[1, 2]]}])
def test_a_number_that_is_one_rows_label_and_anothers_position_is_refused(rule):
    values = pd.DataFrame({"art": [5, 3, 1]}, index=[1, 2, 3])
    with pytest.raises(InputError, match=r"position of the user .* label of the one in position"):
        solve_market(values, 2, **rule)
    assert len(solve_market(values.set_axis([10, 20, 30]), 2, **rule).users)

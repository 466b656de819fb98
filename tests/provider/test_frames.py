"""Frames and series go by their labels, and a masked value is no value."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from ilap_torch import InputError, LowRank, Provider, solve_market

FRAMES = [pd.DataFrame, pl.DataFrame, pa.table]


def pairs(result):
    return sorted(zip(np.asarray(result.users).tolist(), np.asarray(result.items).tolist(), strict=True))


def shuffled(labelled, rng):
    for axis in range(labelled.ndim):
        labelled = labelled.sample(frac=1, axis=axis, random_state=rng)
    return labelled


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("users", "items"), [("abcde", "wxyz"), (range(5), range(4)), ([3, 0, 4, 1, 2], [9, 7, 8, 0])])
def test_the_order_of_labels_makes_no_difference(seed, users, items):
    rng, users, items = np.random.default_rng(seed), list(users), list(items)
    values, plain = rng.random((5, 4)), (rng.integers(3, size=4), rng.integers(3, size=5), rng.random((5, 4)) < 0.7)
    labelled = pd.Series(plain[0], items), pd.Series(plain[1], users), pd.DataFrame(plain[2], users, items)
    labelled = [shuffled(each, rng) for each in labelled]
    expected = pairs(solve_market(values, *plain))
    assert pairs(solve_market(pd.DataFrame(values, users, items), *labelled)) == expected
    factors = LowRank(
        pd.DataFrame(values, users, list("pqrs")), pd.DataFrame(np.eye(4), items, list("pqrs")).iloc[:, ::-1]
    )
    assert pairs(solve_market(factors, *labelled)) == expected

    columns = [users * 4, np.repeat(items, 5).tolist(), values.T.ravel()]
    by_label, by_place = Provider(users, items, "cucb"), Provider(users, items, "cucb")
    by_label.observe(*(shuffled(pd.Series(column), rng) for column in columns))
    by_place.observe(*columns)
    assert pairs(by_label.offer(*labelled)) == pairs(by_place.offer(*plain))


def test_labels_that_only_count_go_by_position():
    assert Provider(1, ["a", "b"]).offer(pd.Series([0, 1]), eligible=pd.DataFrame([[False, True]])).items == ["b"]
    assert solve_market(pd.DataFrame([[5, 1]], columns=["a", "b"]), pd.Series([0, 1])).welfare == 1
    assert solve_market([[5, 1]], pd.Series({"b": 0, "a": 1})).welfare == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.offer(1, eligible=pd.DataFrame(True, ["u"], ["a", "b"])), "no row for 'v'"),
        (lambda p: p.offer(1, eligible=pd.DataFrame(True, ["u", "v"], ["a", "c"])), "column for 'c'"),
        (lambda p: p.offer(pd.Series(1, ["a", "a"])), "'a' twice"),
        (lambda p: p.offer(np.ma.array([1, 1], mask=[0, 1])), "whole numbers"),
        (lambda p: p.observe(pd.Series(["u", "v"], [5, 6]), ["a", "a"], pd.Series([1, 0], [6, 7])), "different labels"),
        (lambda _: solve_market(pd.DataFrame({"a": [1]}), pd.Series({"b": 1})), "row for 'b'"),
    ],
)
def test_labels_that_do_not_fit_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(Provider(["u", "v"], ["a", "b"]))


@pytest.mark.parametrize("frame", FRAMES)
def test_frames_of_any_library_carry_their_ids_in_a_column(frame):
    log = frame({"user": ["u", "u", "u"], "item": ["a", "b", "c"], "reward": [0.9, 0.1, 0.5]})
    features = frame({"item": ["c", "d", "b", "a"], "size": [2.0, 4, 1, 3], "one": [1.0] * 4})
    providers = [
        Provider(frame({"user": ["u"]}), list("abcd"), "cx_ilap", item_features=each)
        for each in (features, [[3, 1], [1, 1], [2, 1], [4, 1]])
    ]
    for provider in providers:
        provider.observe(log["user"], log["item"], log["reward"])
    assert providers[0].predict("u", "d").mean == pytest.approx(providers[1].predict("u", "d").mean)
    assert providers[0].offer(frame({"item": ["c", "a"], "seats": [1, 0]})).items == ["c"]
    values = frame({"user": ["u", "v"], "a": [5, 4], "b": [3, 1]})
    assert solve_market(values, frame({"item": ["b", "a"], "seats": [2, 0]})).welfare == 4


def test_a_feature_that_is_called_an_id_stays_a_feature():
    features = pd.DataFrame({"genre_id": [1, 1, 0], "one": 1.0})
    provider = Provider(1, 3, "cx_ilap", item_features=features)
    provider.observe([0, 0], [0, 2], [0.9, 0.1])
    assert np.diff(provider.predict(0, [1, 2]).mean) < -0.3


@pytest.mark.parametrize(("header", "welfare"), [("menu item", 10), ("power_users", 10), ("student_id", 3)])
def test_a_first_column_of_whole_numbers_holds_values_unless_it_is_headed_as_ids(header, welfare):
    assert solve_market(pd.DataFrame({header: [7, 5], "other": [1, 3]}), 1).welfare == welfare


def test_a_masked_value_is_no_value():
    assert solve_market(pd.DataFrame([[None, 1], [2, 9]], dtype="Int64"), 1, eligible=[[1, 1], [1, 0]]).welfare == 3
    masked, plain = Provider(1, 1, "cucb"), Provider(1, 1, "cucb")
    masked.observe([0, 0], [0, 0], np.ma.array([0.25, 0.75], mask=[0, 1]), times=[2, 1])
    plain.observe(0, 0, 0.25)
    assert masked.predict(0, 0).mean == plain.predict(0, 0).mean


def test_a_new_items_features_go_by_their_names_after_loading(tmp_path):
    Provider(1, ["a", "b"], "cx_ilap", item_features=pd.DataFrame(np.eye(2), ["a", "b"], ["x", "y"])).save(
        tmp_path / "p"
    )
    provider = Provider.load(tmp_path / "p")
    provider.add_items(["c"], pd.DataFrame({"y": [0], "x": [1]}, ["c"]))
    provider.observe([0, 0], ["a", "b"], [0.9, 0.1])
    same, added = provider.predict(0, ["a", "c"]).mean
    assert added == pytest.approx(same, abs=1e-4)


@pytest.mark.parametrize("algorithm", ["cx_ilap", "cx_rwe", "cx_bayes", "bayes"])
def test_lists_of_categories_serve_items_that_are_added_later(algorithm, tmp_path):
    tags = pd.DataFrame({"tags": [["jazz", "late"], ["folk"], ["jazz"], ["folk", "late"]] * 3})
    provider = Provider(6, 12, algorithm, item_features=tags)
    users, items = np.indices((6, 12)).reshape(2, -1).repeat(5, axis=1)
    provider.observe(users, items, np.where(items % 2, 0.2, 0.8))
    provider.save(tmp_path / "p")
    provider = Provider.load(tmp_path / "p")
    provider.add_items([12, 13], {13: {"tags": "folk|new"}, 12: {"tags": "jazz|new"}})
    jazz, folk = provider.predict(0, [12, 13]).mean
    assert jazz > folk + 0.3


def test_an_accent_typed_another_way_is_the_same_id():
    assert Provider(1, ["caf\u00e9 1", "x"]).offer({"cafe\u0301\u00a01": 1}).items == ["caf\u00e9 1"]


def test_only_many_rewards_far_above_the_top_draw_a_warning():
    with warnings.catch_warnings(action="error"):
        Provider(1, 1, max_reward=5).observe([0] * 10, [0] * 10, [44, 6, 7] + [4] * 7)
    with pytest.warns(UserWarning, match="max_reward=5") as caught:
        Provider(1, 1, max_reward=5).observe([0] * 10, [0] * 10, [80, 60] + [0] * 8)
    assert caught[0].filename == __file__


def test_a_category_is_the_same_however_its_accent_was_typed():
    def predicted(spelling):
        towns = pd.DataFrame({"town": ["K\u00f6ln", "Oslo", "Oslo", spelling]}, list("abcd"))
        provider = Provider(list("abcd"), ["x", "y"], "bayes", user_features=towns, max_reward=5, seed=0)
        provider.observe(list("abc") * 2, list("xxxyyy"), [5, 1, 2, 1, 4, 5])
        return provider.predict(["d", "d"], ["x", "y"])

    np.testing.assert_array_equal(predicted("Ko\u0308ln"), predicted("K\u00f6ln"))

"""The diagnostics, against dense arithmetic, and as a run stores them."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from ilap_torch.policies import ALGORITHMS
from tests.support import TINY, dense, make_group, play, streamed

OF_ALL = {"learning/rmse", "device/memory"}
OF_LEAST_SQUARES = OF_ALL | {"learning/loss", "learning/gradient_norm"}
OF_ILAP = OF_LEAST_SQUARES | {"confidence/radius", "confidence/coverage", "confidence/optimism", "search/alternations"}


def diagnosed(group):
    """The next round's diagnostics."""
    return pd.DataFrame(group.play(group.policy.model.round + 1, diagnosed=True).figures)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.usefixtures("few_sweeps")
def test_each_algorithm_has_its_figures_and_they_change_no_result(algorithm):
    watched, left_alone = (make_group(algorithm, dtype=torch.float32) for _ in range(2))
    rounds = [watched.play(number, diagnosed=True) for number in range(1, 5)]
    assert pd.DataFrame(row for each in rounds for row in each.rows).equals(play(left_alone, 4))
    figures = pd.DataFrame(rounds[-1].figures)
    expected = {"ilap": OF_ILAP, "rwe": OF_LEAST_SQUARES, "ir": OF_LEAST_SQUARES}.get(algorithm[3:], OF_ALL)
    assert set(figures) == expected | {"instance", "round"}
    assert figures["learning/rmse"].tolist() == pytest.approx([row["error"] for row in rounds[-1].rows], rel=0.06)


@pytest.mark.parametrize("in_blocks", [False, True])
def test_the_contextual_figures_by_dense_arithmetic(in_blocks, monkeypatch):
    if in_blocks:
        streamed(monkeypatch, block=100, spare=2)
    options = {"optimizer": "gradient", "steps": 1, "search": "alternate", "exploration": 2, "initial_estimate": 0.4}
    group = make_group("cx_ilap", instances=1, warm=0.5, options=options)
    play(group, 3)
    policy, truth = group.policy, group.environments[0].truth.dense().numpy()
    counts, means = policy.history.counts[0].numpy(), policy.history.means()[0].numpy()
    scatter = policy.history.scatter.item()
    [row] = diagnosed(group).to_dict("records")

    features = policy.model.features[0].numpy()
    estimate = policy.model.user_factors[0].numpy() @ features.T
    loss = (counts * (estimate - means) ** 2 + 0.1 * (estimate - 0.4) ** 2).sum() + scatter
    gradient = 2 * (counts * (estimate - means) + 0.1 * (estimate - 0.4)) @ features
    coverage = np.mean(((counts + 0.1) * (estimate - truth) ** 2).sum(1) <= 0.16)
    assert 0 < coverage < 1
    names = "learning/loss", "learning/gradient_norm", "confidence/radius", "confidence/coverage"
    assert [row[name] for name in names] == pytest.approx([loss, np.linalg.norm(gradient), 0.16, coverage])


def test_optimism_is_the_sum_of_the_allocated_pairs_bonuses():
    group, twin = (make_group("cx_ilap", instances=1) for _ in range(2))
    played = group.play(1, diagnosed=True)
    deviations = dense(twin.policy.believe().deviation)[0]
    [row] = played.figures
    assert row["confidence/optimism"] == pytest.approx(0.7 * deviations[played.offers[0].allocation].sum().item())
    assert row["search/alternations"] == 1


@pytest.mark.parametrize("algorithm", ["cx_ilap", "lr_ilap", "cx_rwe", "lr_ir"])
def test_fewer_steps_leave_a_larger_gradient(algorithm):
    def gradient_norm(**options):
        group = make_group(algorithm, (30, 20), true_rank=6, options=options)
        play(group, 5)
        return diagnosed(group)["learning/gradient_norm"].mean()

    one, three, many = (gradient_norm(optimizer="gradient", steps=steps) for steps in (1, 3, 30))
    assert one > 2 * three > 1e-3
    assert max(many, gradient_norm(optimizer="preconditioned")) < 1e-9


def test_a_run_stores_them_and_resumes_them(ilap):
    common = [*TINY, "algorithm=lr_ilap", "diagnostics_every=2", "group_size=1"]
    ilap("run", *common, "out=whole")
    ilap("run", *common, "rounds=3", "out=halves")
    with Path("halves/diagnostics.csv").open("a") as file:
        file.write("0,4,0.1")
    ilap("run", "resume=halves", "rounds=6")
    whole, halves = (pd.read_csv(f"{name}/diagnostics.csv") for name in ("whole", "halves"))
    assert whole[["round", "instance"]].to_numpy().tolist() == [[t, k] for t in (2, 4, 6) for k in (0, 1)]
    assert halves.drop(columns="device/memory").equals(whole.drop(columns="device/memory"))
    assert whole["search/alternations"].min() >= 2 and whole["device/memory"].min() > 10**7

    events = EventAccumulator("halves", {"histograms": 0, "images": 0}).Reload()
    for tag in OF_ILAP:
        assert [event.value for event in events.Scalars(tag)] == pytest.approx(halves.groupby("round")[tag].mean())
    prices = events.Histograms("prices/histogram")[-1].histogram_value
    assert (prices.num, prices.sum) == pytest.approx((16, pd.read_csv("halves/prices.csv").offered_price.sum()), 1e-5)
    images = events.Images("learning/estimate_beside_truth")
    first, last = (imread(io.BytesIO(images[place].encoded_image_string)) for place in (0, -1))
    assert first.shape == (12, 17, 3)
    assert (first[:, -8:] == last[:, -8:]).all() and (first[:, :8] != last[:, :8]).any()


def test_they_can_be_turned_off_and_on(ilap):
    ilap("run", *TINY, "diagnostics_every=null", "rounds=10", "out=run")
    assert not Path("run/diagnostics.csv").exists()
    ilap("run", "resume=run", "rounds=12", "diagnostics_every=1")
    assert pd.read_csv("run/diagnostics.csv")["round"].tolist() == [11, 11, 12, 12]


def test_an_edited_file_is_kept(ilap):
    ilap("run", *TINY, "diagnostics_every=3", "out=run")
    file = Path("run/diagnostics.csv")
    file.write_text("my notes")
    assert "diagnostics.csv is damaged" in ilap("run", "resume=run", "rounds=9", fails=True).err
    assert file.read_text() == "my notes"
    file.unlink()
    ilap("run", "resume=run", "rounds=9")
    assert pd.read_csv(file)["round"].tolist() == [9, 9]

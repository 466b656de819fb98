"""Files of every released format version keep opening. They were made from invented data; never remake them."""

import json
import shutil
from pathlib import Path
from uuid import UUID

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

from ilap_torch import Provider
from ilap_torch.policies import ALGORITHMS, Belief, Model, Policy
from ilap_torch.storage.files import FORMAT_VERSION
from ilap_torch.storage.run_folder import flattened

FORMATS = Path(__file__).parent / "formats"


def had_its_own_sampler(file):
    """A prediction takes further sweeps, which for these now differ by their sampling noise."""
    return file.stem == "lr_bayes" and file.parts[-3] in ("v1", "v2")


def test_the_current_version_has_its_files():
    assert {file.stem for file in FORMATS.glob(f"v{FORMAT_VERSION}/providers/*.ilap")} == set(ALGORITHMS)


@pytest.mark.parametrize(
    "file", sorted(FORMATS.glob("*/providers/*.ilap")), ids=lambda file: f"{file.parts[-3]}-{file.stem}"
)
def test_a_saved_provider_opens_whole(file):
    provider, recorded = Provider.load(file, "cpu"), json.loads((file.parent / "predictions.json").read_text())
    assert (provider.users, provider.items) == (["007", 7, "NA"], ["window", "bar"])
    mean, deviation = provider.predict("007", provider.items)
    assert (np.abs(mean - recorded[file.stem]) < (0.2 * deviation if had_its_own_sampler(file) else 1e-3)).all()
    assert len(provider.offer(3).users) == 3


class Counting(Policy):
    """A user's own policy, with a dense buffer."""

    def prepare(self):
        self.register_buffer("offers", torch.zeros_like(self.history.counts))

    def believe(self):
        self.offers += 1
        return Belief((self.history.sums + self.offers / 10) / (self.history.counts + 1))


@pytest.mark.parametrize(
    "file", sorted(FORMATS.glob("*/seasoned/*.ilap")), ids=lambda file: f"{file.parts[-3]}-{file.stem}"
)
def test_a_provider_with_a_past_predicts_as_it_did_and_saves_anew(file, tmp_path):
    Provider.load(file, "cpu", algorithm=Counting).save(tmp_path / "again")
    provider = Provider.load(tmp_path / "again", "cpu", algorithm=Counting)
    recorded = json.loads((file.parent / "predictions.json").read_text())[file.stem]
    mean, deviation = provider.predict(*np.indices((24, 12)).reshape(2, -1))
    if had_its_own_sampler(file):
        gaps = np.abs(mean - recorded["mean"]) / deviation
        assert gaps.mean() < 0.1 and gaps.max() < 1
        assert (provider.noise, *deviation) == pytest.approx((recorded["noise"], *recorded["deviation"]), rel=0.08)
    else:
        assert provider.noise == pytest.approx(recorded["noise"], abs=1e-4)
        assert mean == pytest.approx(recorded["mean"], abs=1e-3)
        assert "deviation" not in recorded or deviation == pytest.approx(recorded["deviation"], abs=1e-3)


@pytest.mark.parametrize(
    "file", sorted(FORMATS.glob("*/live/*.ilap")), ids=lambda file: f"{file.parts[-3]}-{file.stem}"
)
def test_a_provider_with_events_can_still_retract_them(file, monkeypatch):
    if file.parts[-3] in ("v4", "v5"):
        # Those releases left the level to the chain. Without the steps that now solve for it, they agree exactly.
        monkeypatch.setattr("ilap_torch.learning.bayes._model._LEVEL_STEPS", 0)
    provider, recorded = Provider.load(file, "cpu"), json.loads((file.parent / "predictions.json").read_text())
    assert provider.users == ["ann", 7, UUID(int=1)]
    assert provider.predict("ann", provider.items).mean == pytest.approx(recorded[file.stem]["before"], rel=1e-3)
    provider.retract(["event 30", UUID(int=2)])
    assert provider._bandit.policy.history.pair_counts.sum() == 38
    # A chain that learns its past again has sampling noise.
    mean, deviation = provider.predict("ann", provider.items)
    assert (np.abs(mean - recorded[file.stem]["after"]) < (deviation if file.stem == "purchases" else 1e-3)).all()


@pytest.mark.parametrize("file", sorted(FORMATS.glob("*/open_day/*.ilap")), ids=lambda file: file.parts[-3])
def test_a_provider_keeps_its_pacer_its_waiting_events_and_its_retractions(file):
    provider = Provider.load(file, "cpu")
    assert provider.latest_pacer.left.tolist() == [5, 4] and provider.latest_pacer._pace.traffic.now == 3
    provider.observe("ann", "bar", [1], event_ids="event 0")
    assert provider._bandit.policy.history.pair_counts.sum() == 39 and provider.likelihood == "binary"


def test_an_older_chain_on_clicks_is_fitted_again():
    """It has 30 clicks in 3,000 impressions, and predicted far more."""
    provider = Provider.load(FORMATS / "v7/clicks/bayes.ilap", "cpu")
    assert provider.predict(*np.indices((300, 10)).reshape(2, -1)).mean.sum() == pytest.approx(30, abs=1)


class Descending(Model):
    """A user's own model, with an optimiser."""

    def prepare(self):
        self.values = torch.nn.Parameter(torch.rand(self.history.shape))
        self.optimizer = torch.optim.Adam([self.values], lr=0.1)

    def believe(self):
        self.optimizer.zero_grad()
        (self.history.counts * (self.values - self.history.means()) ** 2).sum().backward()
        self.optimizer.step()
        return Belief(self.values)


@pytest.mark.parametrize("file", sorted(FORMATS.glob("*/parts/*.ilap")), ids=lambda file: file.parts[-3])
def test_a_provider_of_replaced_parts_takes_its_optimisers_next_step(file):
    provider = Provider.load(file, "cpu", parts=[Descending])
    recorded = json.loads((file.parent / "predictions.json").read_text())
    assert provider.predict(0, provider.items).mean == pytest.approx(recorded, abs=1e-5)
    assert len(provider.offer(3).users) == 3


def test_the_chain_of_lr_bayes_is_taken_over_exactly():
    file = FORMATS / "v2/seasoned/lr_bayes.ilap"
    old, policy = torch.load(file)["broker"], Provider.load(file, "cpu")._bandit.policy
    model, history = policy.model.chain, policy.history
    now = {"history.pair_counts": history.pair_weights, "history.pair_sums": history.pair_totals}
    now |= {"model.users": model.users.draw, "model.items": model.items.draw, "model.level": model.level}
    now |= {"model.average.users": model.average.users, "model.average.known.entries": model.average.entries}
    assert all(old[f"policy.{name}"].equal(tensor) for name, tensor in now.items())
    assert history.pair_scatter.sum() == pytest.approx(old["policy.history.scatter"].item())
    assert model.residual / model.noise == pytest.approx(old["policy.model.residual.share"])
    assert model.noise == pytest.approx(history.noise_variance(), rel=0.1)
    assert not policy.model.mostly_new_data() and model.links.straight


@pytest.mark.parametrize("folder", sorted(FORMATS.glob("*/run")), ids=lambda folder: folder.parent.name)
@pytest.mark.slow
def test_a_run_resumes_and_is_reported(ilap, folder):
    shutil.copytree(folder, "run")
    ilap("run", "resume=run", "rounds=6")
    assert Path("run/metrics.csv").read_bytes().startswith((folder / "metrics.csv").read_bytes())
    unbroken = pd.read_csv(folder.parent / "six-rounds.csv")
    assert pd.read_csv("run/metrics.csv").to_numpy() == pytest.approx(unbroken.to_numpy(), abs=1e-3)
    stored, resumed = (flattened(yaml.safe_load((each / "config.yaml").read_text())) for each in (folder, Path("run")))
    assert {key for key in stored if stored[key] != resumed[key]} <= {"format_version", "rounds"}
    ilap("report", folder, "--out", "report")

"""Files of every released format version keep opening. They were made from invented data; never remake them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from ilap_torch import Provider
from ilap_torch.policies import ALGORITHMS, Belief, Policy
from ilap_torch.storage.files import FORMAT_VERSION

FORMATS = Path(__file__).parent / "formats"


def test_the_current_version_has_its_files():
    assert {file.stem for file in FORMATS.glob(f"v{FORMAT_VERSION}/providers/*.ilap")} == set(ALGORITHMS)


@pytest.mark.parametrize(
    "file", sorted(FORMATS.glob("*/providers/*.ilap")), ids=lambda file: f"{file.parts[-3]}-{file.stem}"
)
def test_a_saved_provider_opens_whole(file):
    provider, recorded = Provider.load(file, "cpu"), json.loads((file.parent / "predictions.json").read_text())
    assert (provider.users, provider.items) == (["007", 7, "NA"], ["window", "bar"])
    assert provider.predict("007", provider.items).mean == pytest.approx(recorded[file.stem], abs=1e-3)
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
    """Version 1 held lr_bayes's average at full rank, so its means move, by less than half their deviation."""
    Provider.load(file, "cpu", algorithm=Counting).save(tmp_path / "again")
    provider = Provider.load(tmp_path / "again", "cpu", algorithm=Counting)
    recorded = json.loads((file.parent / "predictions.json").read_text())[file.stem]
    mean, deviation = provider.predict(*np.indices((24, 12)).reshape(2, -1))
    assert provider.noise == pytest.approx(recorded["noise"], abs=1e-4)
    allowed = 0.5 * deviation if (file.parts[-3], file.stem) == ("v1", "lr_bayes") else 1e-3
    assert (np.abs(mean - recorded["mean"]) < allowed).all()
    assert "deviation" not in recorded or deviation == pytest.approx(recorded["deviation"], abs=1e-3)


@pytest.mark.parametrize("folder", sorted(FORMATS.glob("*/run")), ids=lambda folder: folder.parent.name)
def test_a_run_resumes_and_is_reported(ilap, folder):
    shutil.copytree(folder, "run")
    ilap("run", "resume=run", "rounds=6")
    assert Path("run/metrics.csv").read_bytes().startswith((folder / "metrics.csv").read_bytes())
    unbroken = pd.read_csv(folder.parent / "six-rounds.csv")
    assert pd.read_csv("run/metrics.csv").to_numpy() == pytest.approx(unbroken.to_numpy(), abs=1e-3)
    ilap("report", folder, "--out", "report")

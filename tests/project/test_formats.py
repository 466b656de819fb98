"""Files of every released format version keep opening. They were made from invented data; never remake them."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from ilap_torch import Provider
from ilap_torch.policies import ALGORITHMS
from ilap_torch.storage.files import FORMAT_VERSION

FORMATS = Path(__file__).parent / "formats"


def test_the_current_version_has_its_files():
    assert {file.stem for file in FORMATS.glob(f"v{FORMAT_VERSION}/providers/*.ilap")} == set(ALGORITHMS)


@pytest.mark.parametrize("file", sorted(FORMATS.glob("*/providers/*.ilap")), ids=lambda file: file.stem)
def test_a_saved_provider_opens_whole(file):
    provider, recorded = Provider.load(file, "cpu"), json.loads((file.parent / "predictions.json").read_text())
    assert (provider.users, provider.items) == (["007", 7, "NA"], ["window", "bar"])
    assert provider.predict("007", provider.items).mean == pytest.approx(recorded[file.stem], abs=1e-3)
    assert len(provider.offer(3).users) == 3


@pytest.mark.parametrize("folder", sorted(FORMATS.glob("*/run")), ids=lambda folder: folder.parent.name)
def test_a_run_resumes_and_is_reported(ilap, folder):
    shutil.copytree(folder, "run")
    ilap("run", "resume=run", "rounds=6")
    assert Path("run/metrics.csv").read_bytes().startswith((folder / "metrics.csv").read_bytes())
    unbroken = pd.read_csv(folder.parent / "six-rounds.csv")
    assert pd.read_csv("run/metrics.csv").to_numpy() == pytest.approx(unbroken.to_numpy(), abs=1e-3)
    ilap("report", folder, "--out", "report")

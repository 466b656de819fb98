import inspect
import json
import logging
from pathlib import Path

import pytest
import torch
from pytorch_lightning import Trainer

from ilap_torch import InputError
from ilap_torch.cli import main
from ilap_torch.simulation import run
from ilap_torch.storage.run_folder import RunFolder
from tests.support import TINY

QUICK = [*TINY, "algorithm=cucb", "instances=1", "rounds=3"]
# Between them, a plausible value and a wrong one for every type that the Trainer takes.
VALUES = (True, 2, 0.1, "word")


@pytest.fixture(autouse=True)
def _restore_torchs_switches(monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", "")
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", False)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    """Composed once, since that takes longer than a run."""
    folder = RunFolder(tmp_path_factory.mktemp("plain"))
    assert main(["run", *QUICK, f"out={folder.path}"]) == 0
    logging.getLogger("ilap_torch").handlers.clear()
    return folder.read_config()


@pytest.mark.parametrize("argument", inspect.signature(Trainer).parameters)
def test_every_argument_works_or_gets_one_message_before_any_work(ilap, config, argument):
    for value in VALUES:
        folder = RunFolder(Path(f"run-{value}"))
        try:
            run(config | {"trainer": config["trainer"] | {argument: value}}, folder)
        except InputError as error:
            assert ("\n" in str(error), f"trainer.{argument}" in str(error)) == (False, True), error
            assert not folder.path.exists()
        else:
            assert len(folder.read_metrics(instances=1)) >= 1


@pytest.mark.parametrize("setting", ["+trainer.gradient_clip_val=1", "+trainer.accumulate_grad_batches=2"])
def test_an_optimizers_settings_are_explained(ilap, setting):
    assert "no optimizer" in ilap("run", *QUICK, setting, fails=True).err


def test_a_profile_is_kept_with_the_run(ilap):
    ilap("run", *QUICK, "trainer.profiler=simple", "out=run")
    assert "training_step" in Path("run/fit-profile.txt").read_text()


def test_a_time_limit_stops_a_run_that_then_goes_on(ilap):
    assert "Stopped after round 1" in ilap("run", *QUICK, "trainer.max_time={microseconds:1}", "out=run").err
    ilap("run", "resume=run", "trainer.max_time={hours:1}")
    assert json.loads(Path("run/summary.json").read_text())["rounds"] == 3


def test_a_setting_that_fails_only_for_the_remaining_rounds_is_refused(ilap):
    ilap("run", *QUICK, "out=run")
    assert (
        "limit_train_batches"
        in ilap("run", "resume=run", "rounds=4", "trainer.limit_train_batches=0.5", fails=True).err
    )


@pytest.mark.parametrize("settings", [[], ["trainer.default_root_dir=."]])
def test_under_slurm_another_projects_checkpoint_is_left_alone(ilap, monkeypatch, settings):
    monkeypatch.setenv("SLURM_NTASKS", "1")
    monkeypatch.setenv("SLURM_JOB_NAME", "sweep")
    Path("hpc_ckpt_1.ckpt").write_text("not ours")
    ilap("run", *QUICK, *settings, "out=run")
    assert Path("run/summary.json").exists()

"""The GPU check's own machinery. Its steps are tested where they are defined."""

import importlib
import sys
import zipfile

import pytest

from tests.support import ROOT


@pytest.fixture
def script(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    module = importlib.import_module("gpu_check")
    monkeypatch.setattr(module, "WHEELS", tmp_path)
    monkeypatch.setattr(module, "NAME_THE_GPU", "print('no GPU')")
    monkeypatch.setattr(module, "installation", lambda: module.Step("Install", [sys.executable, "-c", "pass"], 60))
    with zipfile.ZipFile(tmp_path / "ilap_torch-0-py3-none-any.whl", "w") as wheel:
        wheel.write(ROOT / "ilap_torch/__init__.py", "ilap_torch/__init__.py")
        wheel.writestr("ilap_torch/__main__.py", "")
    return module


def test_it_goes_on_past_a_failure_and_a_hang_and_leaves_one_report(script, monkeypatch, tmp_path):
    programs = {"Fails": ("raise SystemExit(3)", 60), "Hangs": ("import time; time.sleep(600)", 0.2)}
    programs["Passes"] = "print(6 * 7)", 60
    steps = [script.Step(title, [sys.executable, "-c", code], limit) for title, (code, limit) in programs.items()]
    monkeypatch.setattr(script, "steps", lambda has_gpu: steps)
    assert not script.check(tmp_path / "out", [])
    [report] = (file.read_text() for file in (tmp_path / "out").iterdir())
    assert report.startswith("# GPU check: no GPU")
    for line in ("Fails | FAILED: exit status 3", "Hangs | FAILED: out of time", "Passes | ok", "\n42\n"):
        assert line in report


def test_all_the_work_on_a_gpu_comes_before_any_on_the_cpu(script):
    on_cpu = [step.on_cpu for step in script.steps(has_gpu=True)]
    assert on_cpu == [False] * 11 + [True] * 8


def test_chosen_steps_follow_the_installation_and_outlast_their_own_limits(script, monkeypatch, tmp_path):
    sleep = [sys.executable, "-c", "import time; time.sleep(0.2)"]
    steps = [script.Step(title, sleep, 0) for title in ("Small on cuda", "Large on cuda", "Small on cpu")]
    monkeypatch.setattr(script, "steps", lambda has_gpu: steps)
    script.check(tmp_path / "out", ["on cpu", "Large"])
    lines = (tmp_path / "out/report.md").read_text().splitlines()
    rows = [line.split(" | ")[:2] for line in lines if line.startswith("| ")]
    assert rows[-3:] == [["| Install", "ok"], ["| Large on cuda", "ok"], ["| Small on cpu", "ok"]]


def test_a_phrase_that_matches_no_step_is_refused_with_the_titles(script):
    with pytest.raises(SystemExit, match=r"(?s)holds 'on cuda'.*\nilap run on cpu\n"):
        script.chosen(script.steps(has_gpu=False), ["doctor", "on cuda"])


def test_it_notices_an_outdated_wheel(script):
    outdated = script.outdated_files()
    assert {"ilap_torch/__main__.py", "ilap_torch/conf/config.yaml"} <= set(outdated)
    assert "ilap_torch/__init__.py" not in outdated

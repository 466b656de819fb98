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
    with zipfile.ZipFile(tmp_path / "ilap_torch-0-py3-none-any.whl", "w") as wheel:
        wheel.write(ROOT / "ilap_torch/__init__.py", "ilap_torch/__init__.py")
        wheel.writestr("ilap_torch/__main__.py", "")
    return module


def test_it_goes_on_past_a_failure_and_a_hang_and_leaves_one_report(script, monkeypatch, tmp_path):
    programs = {"Fails": ("raise SystemExit(3)", 60), "Hangs": ("import time; time.sleep(600)", 0.2)}
    programs["Passes"] = "print(6 * 7)", 60
    steps = [script.Step(title, [sys.executable, "-c", code], limit) for title, (code, limit) in programs.items()]
    monkeypatch.setattr(script, "steps", lambda has_gpu: steps)
    assert not script.check(tmp_path / "out")
    [report] = (file.read_text() for file in (tmp_path / "out").iterdir())
    assert report.startswith("# GPU check: no GPU")
    for line in ("Fails | FAILED: exit status 3", "Hangs | FAILED: out of time", "Passes | ok", "\n42\n"):
        assert line in report


def test_it_notices_an_outdated_wheel(script):
    outdated = script.outdated_files()
    assert {"ilap_torch/__main__.py", "ilap_torch/conf/config.yaml"} <= set(outdated)
    assert "ilap_torch/__init__.py" not in outdated

import os
import shutil
import subprocess
import sys
import zipfile
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support import ROOT, TINY


@pytest.mark.slow
def test_the_wheel_works_outside_the_checkout(tmp_path):
    """The wheel is built from the sdist. It borrows this environment's dependencies, to spare a download."""

    def run(*command):
        environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    for name in ("ilap_torch", "conf"):
        shutil.copytree(ROOT / name, tmp_path / "source" / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path / "source")
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", "dist", "source")
    [wheel] = (tmp_path / "dist").glob("*.whl")
    source = tmp_path / "source"
    expected = {file.relative_to(source).as_posix() for file in source.glob("ilap_torch/**/*.*")}
    expected |= {f"ilap_torch/{file.relative_to(source).as_posix()}" for file in source.glob("conf/**/*.*")}
    assert "ilap_torch/py.typed" in expected
    assert {name for name in zipfile.ZipFile(wheel).namelist() if name.startswith("ilap_torch/")} == expected

    run(sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", "site", wheel)
    # Numba takes this checkout's compiled code if the sources have the same times. Each session compiles that itself.
    for file in (ROOT / "ilap_torch").rglob("*.nb[ic]"):
        installed = tmp_path / "site" / file.relative_to(ROOT)
        installed.parent.mkdir(exist_ok=True)
        shutil.copy(file, installed)
        source = f"{file.name.partition('.')[0]}.py"
        with suppress(FileNotFoundError):
            shutil.copystat(file.parent.parent / source, installed.parent.parent / source)
    location = run(sys.executable, "-c", "import ilap_torch.conf as conf; print(conf.__file__)")
    assert Path(location.strip()).is_relative_to(tmp_path.resolve() / "site")
    ilap = sys.executable, "site/bin/ilap"
    assert "regret" in run(*ilap, "run", *TINY, "out=run")
    assert (tmp_path / run(*ilap, "report", "run").strip()).exists()
    (tmp_path / "feedback.csv").write_text("ann,bar,4\n")
    (tmp_path / "seats.csv").write_text("bar,1\n")
    assert run(*ilap, "offer", "feedback.csv", "--capacities", "seats.csv") == "user,item,price\nann,bar,0\n"


@pytest.mark.slow
def test_reproduce_skips_finished_runs_and_absent_data(tmp_path):
    command = [sys.executable, ROOT / "scripts/reproduce.py", "--quick", "--out", tmp_path, "algorithm=cucb"]
    command += ["rounds=3", "--settings", "synthetic_dynamic,yelp", "--yelp", tmp_path / "absent"]
    stamps = []
    for _ in range(2):
        assert "Skipped yelp" in subprocess.check_output(command, text=True)
        stamps.append((tmp_path / "synthetic_dynamic/cucb/summary.json").stat().st_mtime_ns)
    assert stamps[0] == stamps[1]
    assert (tmp_path / "report/report.html").exists()

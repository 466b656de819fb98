"""The manual's examples run, and its names exist.

Blocks marked python or bash are run, in order, and those with a title are saved under it. Blocks marked sh
need an install, a cluster or a server.
"""

import doctest
import os
import re
import runpy
import shlex
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import ilap_torch
from ilap_torch.storage.run_folder import flattened
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
RUNNABLE = [page for page in PAGES if re.search("^```(python|bash)", page.read_text(), re.MULTILINE)]


def run_command(ilap, line):
    program, *arguments = shlex.split(line, comments=True)
    assert program == "ilap"
    if "dataset.path=ml-100k" in arguments:
        if "ILAP_MOVIELENS_DIR" not in os.environ:
            return
        Path("ml-100k").symlink_to(os.environ["ILAP_MOVIELENS_DIR"])
        arguments += ["dataset.users=100", "dataset.items=80"]
    if arguments[0] == "run" and "--cfg" not in arguments:
        arguments += ["rounds=3" if "resume=" in line else "rounds=2", "instances=2"]
    printed = ilap(*arguments).out
    assert printed or "--output" in arguments
    return printed


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_examples_run(ilap, monkeypatch, page):
    """On the architecture page, this adds a policy and a data set from outside the package."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("ilap_torch.cli._doctor._LARGE", (8000, 100))
    for language, title, code in BLOCK.findall(page.read_text()):
        if title:
            Path(title).parent.mkdir(parents=True, exist_ok=True)
            Path(title).write_text(code)
        elif language == "python":
            exec(code, {})
        elif language == "bash":
            for line in code.replace("\\\n", " ").splitlines():
                printed = run_command(ilap, line)
        elif language == "text" and code.startswith("user,item"):
            assert printed == code


def test_the_docstrings_examples_run(tmp_path, monkeypatch):
    """Each is given the names that the packages export, and every one of those that does any work has one."""
    monkeypatch.chdir(tmp_path)
    folders = "matrices", "market", "learning", "learning.ilap", "learning.bayes", "policies", "provider"
    packages = [*(import_module(f"ilap_torch.{name}") for name in folders), ilap_torch]
    names = {name: getattr(package, name) for package in packages for name in package.__all__}
    runner, tried = doctest.DocTestRunner(), set()
    for file in (ROOT / "ilap_torch").rglob("*.py"):
        if ">>>" in file.read_text():
            module = import_module(".".join(file.relative_to(ROOT).with_suffix("").parts))
            for example in doctest.DocTestFinder().find(module, extraglobs=names | {"torch": torch, "np": np}):
                torch.manual_seed(0)
                tried |= {example.name.rpartition(".")[2]} if runner.run(example).attempted else set()
    methods = {name for name, each in vars(ilap_torch.Provider).items() if callable(each) and name[0] != "_"}
    public = {name for package in packages[2:] for name in package.__all__ if callable(names[name])}
    assert runner.failures == 0 and (public | methods | {"load"}) - tried == {"Decision", "Optimizer", "save"}


def test_the_readmes_table_runs_on_the_examples(ilap):
    shutil.copytree(ROOT / "docs/examples", ".", dirs_exist_ok=True)
    commands = re.findall(r"\| `(ilap [^`]+)` \|", PAGES[0].read_text())
    assert len(commands) == 4
    for command in commands:
        run_command(ilap, command)
    shown = {title: code for _, title, code in BLOCK.findall((ROOT / "docs/your-market.md").read_text())}
    assert all(file.read_text() == shown[file.name] for file in Path().glob("*.csv"))


def test_the_nightly_example_learns(capsys):
    runpy.run_path(ROOT / "scripts/nightly.py")
    shares = [int(share) for share in re.findall(r"(\d+)% of", capsys.readouterr().out)]
    assert shares[0] < 95 < shares[-1]


def test_the_service_learns_and_survives_being_killed(tmp_path):
    command = [sys.executable, ROOT / "scripts/service.py", tmp_path]
    with subprocess.Popen([*command, "100"], stdout=subprocess.PIPE) as first:
        assert first.stdout.readline().startswith(b"day 1")
        with closing(sqlite3.connect(tmp_path / "requests.sqlite")) as database:
            while first.poll() is None and database.execute("SELECT COUNT(*) FROM requests").fetchone()[0] < 500:
                time.sleep(0.001)
        first.kill()
    subprocess.run([*command, "5"], check=True)
    with closing(sqlite3.connect(tmp_path / "requests.sqlite")) as database:
        requests = pd.read_sql("SELECT * FROM requests", database)
    assert requests.groupby("day").size().tolist() == [400] * 5
    sold = requests.pivot_table("bought", "day", "seat", aggfunc="sum")
    assert (sold <= pd.Series({"balcony": 40, "box": 10, "circle": 30, "stalls": 40})).all(axis=None)
    provider = ilap_torch.Provider.load(tmp_path / "provider.ilap")
    assert provider._policy.history.pair_counts.sum() == requests.seat.count()
    revenue = (requests.price * requests.bought).groupby(requests.day).sum()
    assert revenue[5] > 1.1 * revenue[1]


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
            file = page.parent / target if target else page
            assert file.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.+)", file.read_text(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


def test_the_map_of_the_paper_names_real_code():
    names = re.findall(r"`((?:market|learning|policies|simulation)\.[\w.]+)`", (ROOT / "docs/method.md").read_text())
    assert len(names) > 25
    assert all(resolve_name(f"ilap_torch.{name}") for name in names)


def test_the_reference_has_every_key():
    documented = set(re.findall(r"`(\w+)`", (ROOT / "docs/config.md").read_text())) | {"defaults", "_target_", "name"}
    for file in (ROOT / "conf").rglob("*.yaml"):
        keys = {
            key.split(".")[-1] for key in flattened(yaml.safe_load(file.read_text())) if not key.startswith("hydra.")
        }
        assert keys <= documented, file

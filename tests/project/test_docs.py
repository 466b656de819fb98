"""The manual's examples run and print what it shows, and its names exist.

Blocks marked python or bash are run, in order, and those with a title are saved under it. A text block right after
one that is run is its output. Blocks marked sh need an install or a cluster, and the service's tests run those
marked shell.
"""

import doctest
import inspect
import json
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name
from types import SimpleNamespace
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest
import torch
import yaml

import ilap_torch
from ilap_torch import Limit, solve_market
from ilap_torch.cli._parser import build_parser, parse
from ilap_torch.market import equilibrium
from ilap_torch.policies import ALGORITHMS
from ilap_torch.storage.files import FORMAT_VERSION
from ilap_torch.storage.run_folder import flattened
from tests.support import ROOT, built

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md")), *sorted(DOCS.glob("tutorials/*.md"))]
BLOCK = re.compile(r'^```([\w{}-]+)(?: title="(.+?)")?\n(.*?)^```\n(?:\n```text\n(.*?)^```)?', re.MULTILINE | re.DOTALL)
RUNNABLE = [page for page in PAGES if re.search("^```(python|bash)", page.read_text(), re.MULTILINE)]
# What is learnt in float32 differs a little between processors.
LEARNT = {"README.md", "engineer.md", "researcher.md"}
# In the table of `ilap run`: the deviations of a few instances, and the rejections and seconds. And pandas's padding.
UNSTEADY = re.compile(r"(?m) +\d+ \+- \d+ +\d\.\d{4}$| \+- \d+| +$")
NUMBER = r"(?<![\w.-])(-?\d+(?:,\d{3})*(?:\.\d+)?)"


def run_ilap(ilap, arguments, shortened=True):
    if "dataset.path=ml-100k" in arguments:
        if "ILAP_MOVIELENS_DIR" not in os.environ:
            return "", ""
        Path("ml-100k").symlink_to(os.environ["ILAP_MOVIELENS_DIR"])
        arguments += ["dataset.users=100", "dataset.items=80"]
    if shortened and arguments[0] == "run" and "--cfg" not in arguments:
        arguments += ["rounds=3" if "resume=" in " ".join(arguments) else "rounds=2", "instances=2"]
    _, printed, notes = ilap(*arguments)
    assert printed or "--output" in arguments
    return printed, notes


def run_tensorboard(arguments):
    """It must serve each run's regret."""
    command = [sys.executable, "-m", "tensorboard.main", *arguments, "--host=127.0.0.1", "--port=0"]
    runs = {str(file.parent.relative_to(arguments[-1])) for file in Path(arguments[-1]).rglob("metrics.csv")}
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            address = next(found[0] for line in server.stderr if (found := re.search(r"http://127.0.0.1:\d+", line)))
            for _ in range(600):
                with build_opener(ProxyHandler({})).open(f"{address}/data/plugin/scalars/tags") as reply:
                    served = {run for run, tags in json.load(reply).items() if "regret/round" in tags}
                if served == runs:
                    break
                time.sleep(0.1)
        finally:
            server.terminate()
    assert runs and served == runs


def agrees(shown, printed, tolerance):
    """`...` stands for any text. With a tolerance, numbers may differ by that share, and columns by their width."""
    if tolerance:
        shown, printed = (UNSTEADY.sub("", text) for text in (shown, printed))
    parts = re.split(NUMBER, shown) if tolerance else [shown]
    texts = [re.escape(text).replace(r"\.\.\.", ".*") for text in parts[::2]]
    texts = [re.sub(r"(\\ )+", " +", text) for text in texts] if tolerance else texts
    if not (found := re.fullmatch(NUMBER.join(texts), printed, re.DOTALL)):
        return False
    actual, expected = ([float(each.replace(",", "")) for each in side] for side in (found.groups(), parts[1::2]))
    return np.allclose(actual, expected, rtol=tolerance, atol=tolerance / 2)


def test_a_wrong_output_is_noticed():
    assert agrees("ann  4.0\n...\n", "ann 4.2\nbo 1\n", 0.1) and agrees("ann 4\n...", "ann 4\nbo", 0)
    assert not any(agrees("ann 4.0\n", wrong, 0.1) for wrong in ("ann 5.0\n", "bo 4.0\n", "ann 4.0\nbo 1\n"))
    assert not agrees("ann 4.0\n", "ann 4.1\n", 0)


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
@pytest.mark.slow
def test_examples_run(ilap, capsys, monkeypatch, page):
    """Tutorials run at their full length. Several pages add classes from outside the package."""
    monkeypatch.setattr(sys, "path", ["", *sys.path])
    monkeypatch.setattr("ilap_torch.cli._doctor._LARGE", (8000, 100))
    is_tutorial = page.parent.name == "tutorials"
    for language, title, code, shown in BLOCK.findall(page.read_text()):
        printed = notes = ""
        if title:
            Path(title).parent.mkdir(parents=True, exist_ok=True)
            Path(title).write_text(code)
        elif language == "python":
            exec(code, {})
            printed = capsys.readouterr().out
        elif language == "bash":
            for line in code.replace("\\\n", " ").splitlines():
                match shlex.split(line, comments=True):
                    case ["python", script]:
                        runpy.run_path(script, run_name="__main__")
                        printed, notes = capsys.readouterr().out, ""
                    case ["tensorboard", *arguments]:
                        run_tensorboard(arguments)
                    case [program, *arguments]:
                        assert program == "ilap"
                        printed, notes = run_ilap(ilap, arguments, shortened=not is_tutorial)
        if shown:
            printed = (notes * is_tutorial + printed).replace(f"{Path.cwd()}/", "")
            assert agrees(shown, printed, 0.15 * (page.name in LEARNT)), f"{code}printed\n{printed}"


def contributed(name):
    [code] = [code for _, title, code, _ in BLOCK.findall((DOCS / "contributing.md").read_text()) if title == name]
    exec(code, names := {})
    return SimpleNamespace(**names)


@pytest.mark.parametrize("users", [6, 3000], ids=["every pair", "listed pairs"])
def test_the_contributors_rule_holds(users):
    """A `Limit` can say the same."""
    values, items = np.random.default_rng(0).random((users, 30)), range(30)
    values[:5, 0] += 1
    market = replace(built(users, 30, users // 10 + 5), rules=(contributed("apart.py").Apart(range(5), items),))
    result = equilibrium(values, market, 0, "cpu")
    limit = Limit(users=["apart"] * 5 + [None] * (users - 5), items="each", at_most=1)
    assert len(set(result.items[:5])) == 5
    assert result.welfare == pytest.approx(solve_market(values, users // 10 + 5, limits=[limit]).welfare, rel=1e-12)


def test_the_concepts_name_every_algorithm_and_default():
    rows = re.findall(r"^\| `(\w+)` \|.*\|(.*)\|$", (DOCS / "concepts.md").read_text(), re.MULTILINE)[1:]
    assert sorted(name for name, _ in rows) == sorted(ALGORITHMS)
    documented = {each: name for name, cell in rows for each in re.findall("`(.+?)`", cell)}
    assert documented == {
        "ilap offer": parse(["offer", "log", "--capacities", "1"]).algorithm,
        "ilap evaluate": parse(["evaluate", "log"]).algorithm,
        "ilap run": yaml.safe_load((ROOT / "conf/config.yaml").read_text())["defaults"][2]["algorithm"],
        "Provider": inspect.signature(ilap_torch.Provider).parameters["algorithm"].default,
    }


def test_the_references_and_the_changelog_are_complete():
    in_reference = re.findall(r"^\.\. auto\w+:: ilap_torch\.(\w+)$", (DOCS / "python.md").read_text(), re.MULTILINE)
    assert sorted(in_reference) == ilap_torch.__all__
    commands = re.findall(r"^    (\w+) ", build_parser().format_help(), re.MULTILINE)
    assert re.findall(r"^\| `ilap (\w+)`", (DOCS / "commands.md").read_text(), re.MULTILINE) == commands
    latest = (DOCS / "changelog.md").read_text().split("\n## ")[1]
    assert latest.startswith(ilap_torch.__version__) and f"writes format {FORMAT_VERSION}" in latest


def test_the_docstrings_examples_run(tmp_path, monkeypatch):
    """Each is given the names that the packages export, and every one in the reference that does any work has one."""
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
    reference = (ROOT / "docs/python.md").read_text()
    public = set(re.findall(r"auto(?:class|function|exception):: [\w.]+\.(\w+)", reference))
    assert runner.failures == 0 and (public | methods | {"load"}) - tried == {"Truth", "save"}


def test_the_readmes_table_runs_on_the_examples(ilap):
    shutil.copytree(ROOT / "docs/examples", ".", dirs_exist_ok=True)
    commands = re.findall(r"\| `(ilap [^`]+)` \|", PAGES[0].read_text())
    assert len(commands) == 4
    for command in commands:
        run_ilap(ilap, shlex.split(command)[1:])
    shown = {title: code for _, title, code, _ in BLOCK.findall((DOCS / "your-market.md").read_text())}
    assert all(file.read_text() == shown[file.name] for file in Path().glob("*.csv"))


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

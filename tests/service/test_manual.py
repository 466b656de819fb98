"""The manual's page on the service runs as it is written, and databases of every version keep opening.

Those were made from invented data; never remake them.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import psycopg
import pytest

from scripts.benchmarks.running import wait_for
from tests.project.test_docs import BLOCK, agrees
from tests.service.conftest import worker
from tests.support import ROOT

VERSIONS = Path(__file__).parent / "databases"


@pytest.mark.slow
def test_the_page_goes_from_the_script_to_an_offer_and_a_backup(tmp_path, monkeypatch):
    if not (shutil.which("curl") and shutil.which("sqlite3") and Path(sys.prefix) == ROOT / ".venv"):
        pytest.skip("it needs curl, sqlite3 and the scripts' own environment")
    monkeypatch.chdir(tmp_path)
    for name in ("ILAP_TOKEN", "ILAP_DATABASE"):
        monkeypatch.delenv(name, raising=False)
    notes = Path("notes")
    with notes.open("w") as file, subprocess.Popen([ROOT / "scripts/serve", "--port", "0"], stderr=file) as service:
        try:
            port = wait_for(lambda: re.search(r"127.0.0.1:(\d+)", notes.read_text()))[1]
            for language, _, code, shown in BLOCK.findall((ROOT / "docs/service.md").read_text()):
                if language == "shell":
                    script = code.replace("localhost:8000", f"localhost:{port}")
                    printed = subprocess.check_output(
                        ["bash", "-ec", script], text=True, env=os.environ | {"no_proxy": "*"}
                    )
                    assert agrees(shown.strip(), printed.strip(), 0), printed
        finally:
            service.terminate()
    for file in ("backup.db", shutil.copy("ilap.db", "copy after the stop.db")):
        with worker(database=file) as restored:
            assert restored.stock() == {"window": (1, 0, 1)}


def test_each_migration_has_its_databases():
    migrations = (ROOT / "ilap_torch/service/migrations/versions").glob("*.py")
    assert {f"v{file.name.partition('_')[0]}" for file in migrations} == {each.name for each in VERSIONS.iterdir()}


@pytest.mark.parametrize("version", sorted(VERSIONS.iterdir()), ids=lambda folder: folder.name)
def test_a_database_opens_whole(version, database, open_shop, learn, clock):
    if "://" in database:
        with psycopg.connect(database) as connection:
            connection.execute((version / "postgresql.sql").read_text())
    else:
        shutil.copy(version / "sqlite.db", database)
    kind = "postgresql" if "://" in database else "sqlite"
    recorded = json.loads((version / f"{kind}.json").read_text())
    clock.now = recorded["time"]
    shop = open_shop()
    assert shop.stock() == {"window": (1, 1, 8), "bar": (0, 0, 20)}
    assert shop.call("GET", "/items") == recorded["items"]
    assert shop.client.get("/log").text == recorded["log"]
    assert shop.offers("ann", request_id="held") == recorded["held"]
    shop.settle(recorded["held"][0], "accept")
    assert shop.tell(("ann window 0", "ann", "window", 5), ("retracted", "bo", "window", 5)) == 0
    # First by the scores that were stored, and then by those of a new learner.
    for _ in range(2):
        assert (shop.best("ann"), shop.best("bo")) == (["window"], ["bar"])
        learn(afresh=True)

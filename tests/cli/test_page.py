"""Chromium drives the page of `ilap ui`, which is served on loopback."""

import csv
import io
import os
import shlex
import shutil
import subprocess
import sys
import time
from base64 import b64encode
from pathlib import Path

import httpx
import numpy as np
import openpyxl
import psutil
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.cli.test_organiser import rows

pytestmark = pytest.mark.slow
expect.set_options(timeout=120_000)
MARKUP = "<img src=x onerror=alert(1)>"
FORMULA = "=1+1"
SLOTS = "Mon 4 10:00", "Mon 4 11:00", "Tue 5 10:00", "Tue 5 11:00"


def doodle():
    """Return a poll as Doodle exports it. Its first row is the organiser's own."""
    book = openpyxl.Workbook()
    for row in (
        ['Poll "Interviews"'],
        ["https://doodle.example/poll/abc"],
        [],
        [None, "Mon 4", None, "Tue 5", None],
        [None, "10:00", "11:00", "10:00", "11:00"],
        ["Organiser", "OK", "OK", "OK", "OK"],
        ["Ann", "OK", "(OK)", None, None],
        ["Bo", "(OK)", "OK", None, None],
        [MARKUP, None, None, "OK", "(OK)"],
        [FORMULA, None, None, None, "OK"],
        ["Count", "2:1:2", "2:1:2", "2:0:3", "2:1:2"],
    ):
        book.active.append(row)
    book.active["A10"].data_type = "s"
    for cells in ("B4:C4", "D4:E4"):
        book.active.merge_cells(cells)
    book.save("poll.xlsx")
    return Path("poll.xlsx")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """It runs in an empty folder, which is also that of its temporary files."""
    folder = tmp_path_factory.mktemp("server")
    command = [sys.executable, "-m", "ilap_torch", "ui", "--port", "0", "--no-browser"]
    environment = os.environ | {"TMPDIR": str(folder)}
    with psutil.Popen(command, stdout=subprocess.PIPE, text=True, cwd=folder, env=environment) as process:
        try:
            process.address = process.stdout.readline().strip()
            process.folder = folder
            yield process
        finally:
            process.terminate()


@pytest.fixture(scope="module")
def browser():
    if not shutil.which("chromium"):
        pytest.skip("Debian's chromium is not installed")
    with sync_playwright() as playwright:
        # No name can be resolved, so the browser's own services reach nothing.
        arguments = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=arguments)


@pytest.fixture
def page(ilap, browser, server):
    """The page must raise no error, open no dialogue, and ask nothing of another address."""
    page = browser.new_page(viewport={"width": 1000, "height": 900})
    faults = []
    page.on("pageerror", faults.append)
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: server.address in request.url or faults.append(request.url))
    page.goto(server.address)
    page.wait_for_selector("body[data-ready]")
    yield page
    page.close()
    assert not faults


def drop(page, path, zone="#drop-sheet"):
    script = """([name, content]) => {
        const transfer = new DataTransfer();
        transfer.items.add(new File([Uint8Array.from(atob(content), (each) => each.charCodeAt(0))], name));
        return transfer;
    }"""
    transfer = page.evaluate_handle(script, [path.name, b64encode(path.read_bytes()).decode()])
    page.dispatch_event(zone, "drop", {"dataTransfer": transfer})


def drop_text(page, text):
    Path("sheet.csv").write_text(text)
    drop(page, Path("sheet.csv"))


def solve(page):
    page.get_by_role("button", name="Solve").click()
    expect(page.locator("#stage")).to_have_text("Done.")
    expect(page.locator("#stale")).to_be_hidden()


def download(page, link):
    with page.expect_download() as coming:
        # A click straight after a scroll may be sent to the report's frame.
        link.press("Enter")
    coming.value.save_as(coming.value.suggested_filename)
    return coming.value.suggested_filename


def placed(page, ilap):
    """Return the workbook's pairs, which the command that the page shows must give too."""
    sheet = openpyxl.load_workbook(download(page, page.get_by_text("Download the workbook")))["By user"]
    assert {cell.data_type for cell in sheet["A"]} == {"s"}
    pairs = [(user, item) for user, item, *_ in list(sheet.values)[1:] if item]
    for link in page.locator("#typed-files a").all():
        download(page, link)
    program, *arguments = shlex.split(page.locator("#command").inner_text())
    assert program == "ilap"
    assert [(user.removeprefix("'"), item) for user, item, *_ in rows(ilap(*arguments))] == pairs
    return dict(pairs)


def photograph(page, name):
    """ILAP_SCREENSHOTS names a folder for pictures of the page."""
    if "ILAP_SCREENSHOTS" in os.environ:
        page.screenshot(path=Path(os.environ["ILAP_SCREENSHOTS"], f"{name}.png"), full_page=True)


def test_a_poll_is_corrected_solved_pinned_and_downloaded(page, ilap, server):
    drop(page, doodle())
    expect(page.locator("#doubts")).to_contain_text("the values are words")
    photograph(page, "question")
    page.get_by_label("(ok)", exact=True).fill("1")
    page.get_by_label("ok", exact=True).fill("2")
    page.locator("h1").click()
    expect(page.locator("#understood")).to_have_text("Read 5 people and 4 items.")
    page.get_by_label("Row 6", exact=True).select_option("skip")
    expect(page.locator("#understood")).to_have_text("Read 4 people and 4 items.")
    solve(page)
    assert placed(page, ilap) == dict(zip(["Ann", "Bo", MARKUP, FORMULA], SLOTS, strict=True))

    page.get_by_label("Person", exact=True).fill("Ann")
    page.locator("#pin-item").select_option(SLOTS[1])
    page.get_by_role("button", name="Pin", exact=True).click()
    expect(page.locator("#stale")).to_be_visible()
    solve(page)
    assert placed(page, ilap) == dict(zip(["Bo", "Ann", MARKUP, FORMULA], SLOTS, strict=True))
    photograph(page, "poll")

    report = page.frame_locator("#report")
    expect(report.locator("#pairs")).to_contain_text(MARKUP)
    expect(page.locator("#grid")).to_contain_text(MARKUP)
    assert page.locator("img").count() == report.locator("img[src=x]").count() == 0
    assert not [file for file in server.folder.rglob("*") if file.is_file()]


def test_a_doubt_is_settled_with_a_button_and_the_places_are_typed(page, ilap):
    drop_text(page, "name,class,1st choice,2nd choice\nSam,7a,art,law\nSam,7b,law,art\nAnn,7a,art,law\nBo,7b,art,law\n")
    expect(page.locator("#doubts")).to_contain_text("'Sam' has rows that differ")
    expect(page.locator("#terms")).to_be_hidden()
    photograph(page, "doubt")
    page.get_by_role("button", name="They are different people").click()
    expect(page.locator("#understood")).to_have_text("Read 4 people and 2 items.")
    page.get_by_label("Places in art").fill("3")
    solve(page)
    assert placed(page, ilap) == {"Ann": "art", "Bo": "art", "Sam (line 2)": "art", "Sam (line 3)": "law"}

    page.get_by_label("Minimum of law").fill("2")
    page.get_by_role("button", name="Solve").click()
    expect(page.locator("#failure")).to_contain_text("law")


def test_roles_points_turns_and_the_items_ranks(page, ilap):
    drop_text(page, "name,seniority,1st choice,2nd choice,3rd choice\nann,2,art,law,zoo\nbo,1,art,zoo,law\n")
    page.get_by_label("Column E", exact=True).select_option("ignore")
    expect(page.locator("#grid td.ignore").last).to_have_text("law")
    page.get_by_label("Points for each rank").fill("10,6")
    page.get_by_label("Who comes first").focus()
    page.get_by_label("Who comes first").select_option(label="people pick in the order of seniority")
    solve(page)
    assert placed(page, ilap) == {"ann": "law", "bo": "art"}
    expect(page.locator("#command")).to_contain_text("--points 10,6")

    Path("ranks.csv").write_text("item,user,rank\nart,ann,1\nart,bo,2\nzoo,bo,1\n")
    page.get_by_label("Who comes first").select_option("ranks")
    drop(page, Path("ranks.csv"), "#ranks-field")
    expect(page.locator("#stale")).to_be_visible()
    solve(page)
    assert placed(page, ilap) == {"ann": "art", "bo": "zoo"}


def test_the_keyboard_alone_does_at_a_phones_width(page):
    def tab_to(name):
        for _ in range(80):
            page.keyboard.press("Tab")
            if page.evaluate("document.activeElement.id") == name:
                return
        raise AssertionError(f"The Tab key never reaches {name}.")

    # The browser starts to report file choosers a moment after the first listener, and a key could come sooner.
    page.on("filechooser", lambda _: None)
    page.set_viewport_size({"width": 360, "height": 700})
    tab_to("sheet")
    with page.expect_file_chooser() as chooser:
        page.keyboard.press("Space")
    chooser.value.set_files(doodle())
    expect(page.locator("#worths")).to_be_visible()
    tab_to("worth-0")
    for key in ("1", "Tab", "2", "Enter"):
        page.keyboard.press(key)
    expect(page.locator("#understood")).to_have_text("Read 5 people and 4 items.")
    tab_to("row-6")
    page.keyboard.press("ArrowDown")
    expect(page.locator("#understood")).to_have_text("Read 4 people and 4 items.")
    expect(page.locator("#row-6")).to_be_focused()
    expect(page.locator("#row-6")).to_have_value("skip")
    tab_to("solve")
    page.keyboard.press("Enter")
    expect(page.locator("#result-heading")).to_be_focused()
    page.keyboard.press("Tab")
    with page.expect_download() as coming:
        page.keyboard.press("Enter")
    assert coming.value.suggested_filename == "places.xlsx"
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    photograph(page, "phone")


def test_five_thousand_rows_are_solved_and_a_long_search_is_stopped(page, ilap, server):
    random = np.random.default_rng(0)
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["name", "party", "1st choice", "2nd choice", "3rd choice"])
    for user in range(5000):
        items = [f"club {item}" for item in random.permutation(50)[:3]]
        writer.writerow([f"p{user}", random.integers(1000, 9000), *items])
    drop_text(page, text.getvalue())
    expect(page.locator("#understood")).to_have_text("Read 5,000 people and 50 items.")
    page.get_by_label("Places in every item").fill("120")
    solve(page)
    assert len(placed(page, ilap)) == 5000

    idle = len(server.children(recursive=True))
    page.get_by_label("Places in every item").fill("300007")
    page.get_by_label("Places that each takes").select_option("party")
    page.get_by_role("button", name="Solve").click()
    expect(page.locator("#seconds")).to_have_text("3 s")
    assert len(server.children(recursive=True)) > idle
    page.get_by_role("button", name="Stop").click()
    expect(page.locator("#stage")).to_have_text("Stopped.")
    for _ in range(200):
        if len(server.children(recursive=True)) == idle:
            break
        time.sleep(0.1)
    assert len(server.children(recursive=True)) == idle


def test_the_server_answers_only_its_own_page_and_reads_none_of_the_disk(server):
    (server.folder / "own.csv").write_text("item,capacity\nart,1\n")
    sheet = {"name": "sheet.csv", "content": b64encode(b"user,item,value\nann,art,1\n").decode()}
    with httpx.Client(base_url=server.address, trust_env=False, timeout=60) as client:
        assert client.post("read", json={"sheet": sheet}).json()["market"]["users"] == ["ann"]
        assert client.get("start", headers={"Host": "other.example"}).is_client_error
        assert client.post("read", json={"sheet": sheet}, headers={"Origin": "http://other.example"}).is_client_error
        assert client.post("solve", json={"sheet": sheet, "rules": {"output": "out.csv"}}).status_code == 422
        for name in ("own.csv", "@own.csv"):
            assert "No file called" in client.post("solve", json={"sheet": sheet, "rules": {"capacities": name}}).text
    (server.folder / "own.csv").unlink()

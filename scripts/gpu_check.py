"""Check and measure the package on a GPU machine that has its own torch and no network.

First run it with --bundle where there is a package index. Then copy the checkout, with .wheels, to the GPU machine,
and run it there. It changes nothing on that machine but FOLDER, in which it leaves report.md.
"""

import argparse
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
WHEELS = ROOT / ".wheels"
PIP = [sys.executable, "-m", "pip", "--disable-pip-version-check", "--quiet"]
ILAP = [sys.executable, "-m", "ilap_torch"]
BENCHMARK = [sys.executable, "-m"]
ROUNDS = [*BENCHMARK, "benchmarks.profiled"]

# A PyTorch image for scientific work has the other dependencies, which are too large to carry.
CARRIED = [
    "chardet",
    "et-xmlfile",
    "hydra-core",
    "omegaconf",
    "openpyxl",
    "platformdirs",
    "pooch",
    "python-calamine",
    "xlsxwriter",
]
# Hydra's parser is published only as source.
PARSER = "antlr4-python3-runtime==4.9.*"
PYTHONS = ("3.11", "3.12", "3.13")
PLATFORMS = ("manylinux_2_28_x86_64", "manylinux2014_x86_64")
# This leaves half a minute of nine for the report, and for a step that is slow to stop.
SECONDS = 510
# The end of a step's output says the most, and a report must stay small enough to send.
KEPT_CHARACTERS = 30_000

NAME_THE_GPU = "import torch; print(torch.cuda.get_device_name() if torch.cuda.is_available() else 'no GPU')"


class Step(NamedTuple):
    """A command, the most seconds that it may take, and whether the GPU is hidden from it."""

    title: str
    command: list[str]
    limit: int
    on_cpu: bool = False


class Result(NamedTuple):
    title: str
    verdict: str
    seconds: float
    output: str


def bundle() -> None:
    """Fill .wheels with the package's wheel and those of the carried dependencies."""
    shutil.rmtree(WHEELS, ignore_errors=True)
    # Setuptools would put files that have since been deleted into the wheel.
    shutil.rmtree(ROOT / "build", ignore_errors=True)
    subprocess.run([*PIP, "wheel", "--no-deps", "--wheel-dir", WHEELS, ROOT, PARSER], check=True)
    download = [*PIP, "download", "--no-deps", "--only-binary=:all:", "--dest", WHEELS]
    download += ["--constraint", ROOT / "scripts/constraints.txt", *(f"--platform={each}" for each in PLATFORMS)]
    for python in PYTHONS:
        subprocess.run([*download, f"--python-version={python}", *CARRIED, "omegaconf<2.4"], check=True)
    wheels = list(WHEELS.iterdir())
    print(f"{WHEELS} holds {len(wheels)} wheels, of {sum(each.stat().st_size for each in wheels) / 1e6:.1f} MB.")


def outdated_files() -> list[str]:
    """Name the files of the checkout that the bundled wheel lacks, or holds in another version."""
    [wheel] = WHEELS.glob("ilap_torch-*.whl")
    sources = {file.relative_to(ROOT).as_posix(): file for file in ROOT.glob("ilap_torch/**/*.py")}
    sources |= {f"ilap_torch/{file.relative_to(ROOT).as_posix()}": file for file in ROOT.glob("conf/**/*.yaml")}
    with zipfile.ZipFile(wheel) as archive:
        bundled = {name: archive.read(name) for name in archive.namelist()}
    return [name for name, file in sources.items() if bundled.get(name) != file.read_bytes()]


def movielens() -> list[str]:
    """Return the overrides for MovieLens. With no copy of it at hand, a synthetic market of its size stands in."""
    folder = os.environ.get("ILAP_MOVIELENS_DIR")
    if folder:
        return ["experiment=movielens", f"dataset.path={Path(folder).resolve()}"]
    return ["dataset.users=650", "dataset.items=450"]


def installation() -> Step:
    install = [*PIP, "install", "--no-index", "--no-deps", "--find-links", str(WHEELS), "--target", "site"]
    return Step("Install", [*install, "ilap-torch", PARSER, *CARRIED], 60)


def steps(has_gpu: bool) -> list[Step]:
    """List the work. The time may run out, so the GPU comes before the CPU, and on each the largest comes last."""
    # The tests on the stand-in device need no GPU, and would take most of the time.
    tests = [sys.executable, "-m", "pytest", "-q", "tests/devices/test_gpu.py", "tests/devices/test_kernels.py"]
    tests += ["-k", "not compiles" if has_gpu else "agrees_with_its_definition"]
    listed = [
        # The tests come first, since they compile on several cores what the other steps need.
        Step("Device tests", [*tests, "--numprocesses", "auto", "--maxprocesses", "12"], 180),
        Step("ilap doctor", [*ILAP, "doctor"], 150),
    ]
    if has_gpu:
        listed.append(Step("The kernels against their definitions", [*BENCHMARK, "benchmarks.kernels"], 60))
    devices = ["cuda", "cpu"] if has_gpu else ["cpu"]
    market = "MovieLens" if os.environ.get("ILAP_MOVIELENS_DIR") else "a synthetic market of MovieLens's size"
    # Each has a title, a command in which DEVICE stands for the device, and a limit.
    run = [*ILAP, "run", "trainer.accelerator=DEVICE"]
    work = [
        ("ilap run", run, 60),
        ("50,000 users of cx_ilap", [*ROUNDS, "cx_ilap", "50000"], 40),
        ("50,000 users of lr_ilap", [*ROUNDS, "lr_ilap", "50000"], 40),
        ("50,000 users of bayes", [*ROUNDS, "bayes", "50000"], 40),
        (f"64 instances of {market}", [*run, *movielens(), "algorithm=lr_ilap", "instances=64", "rounds=5"], 60),
        ("Clearing against Sinkhorn", [*BENCHMARK, "benchmarks.sinkhorn"], 60),
    ]
    if has_gpu:
        work.append(("A million users of bayes", [*ROUNDS, "bayes", "1000000"], 90))
        work.append(("Ten million users of cx_ilap", [*ROUNDS, "cx_ilap", "10000000", "--ratings=5", "--later=1"], 120))
    for device in devices:
        for title, command, limit in work:
            words = [word.replace("DEVICE", device) for word in command]
            listed.append(Step(f"{title} on {device}", words, limit, on_cpu=device == "cpu"))
    return listed


def chosen(listed: list[Step], phrases: list[str]) -> list[Step]:
    """Return the steps whose titles hold one of the phrases, or all of them if there is no phrase.

    A chosen step may take all the time that is left, since no earlier step has compiled what it needs.
    """
    if not phrases:
        return listed
    titles = [step.title for step in listed]
    for phrase in phrases:
        if not any(phrase in title for title in titles):
            sys.exit("\n".join([f"No step's title holds {phrase!r}. On this machine the steps are:", *titles]))
    matching = [step for step in listed if any(phrase in step.title for phrase in phrases)]
    return [step._replace(limit=SECONDS) for step in matching]


def take(step: Step, scratch: Path, deadline: float) -> Result:
    """Run a step in the scratch folder. At its limit or the deadline, stop it with all that it has started."""
    started = time.monotonic()
    if started >= deadline:
        return Result(step.title, "NOT RUN: out of time", 0, "")
    environment = os.environ | {
        "PYTHONPATH": str(scratch / "site"),
        "PYTHONUNBUFFERED": "1",
        # An image may come without bytecode, and then each step would spend seconds on compiling torch's modules.
        "PYTHONDONTWRITEBYTECODE": "",
        "PYTHONPYCACHEPREFIX": str(scratch / "bytecode"),
        "TRITON_CACHE_DIR": str(scratch / "triton"),
        "ILAP_CACHE_DIR": str(scratch / "cache"),
    }
    if step.on_cpu:
        environment["CUDA_VISIBLE_DEVICES"] = ""

    log = scratch / "step.log"
    with log.open("wb") as file:
        process = subprocess.Popen(
            step.command, cwd=scratch, env=environment, stdout=file, stderr=subprocess.STDOUT, start_new_session=True
        )
    try:
        status = process.wait(min(step.limit, deadline - started))
        verdict = f"FAILED: exit status {status}" if status else "ok"
    except subprocess.TimeoutExpired:
        verdict = "FAILED: out of time"
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    output = log.read_text(errors="replace")[-KEPT_CHARACTERS:]
    return Result(step.title, verdict, time.monotonic() - started, output)


def report(gpu: str, results: list[Result]) -> str:
    lines = [f"# GPU check: {gpu}", "", "| Step | Verdict | Seconds |", "|---|---|--:|"]
    lines += [f"| {each.title} | {each.verdict} | {each.seconds:.0f} |" for each in results]
    for each in results:
        lines += ["", f"## {each.title}", "", "```text", each.output.rstrip(), "```"]
    return "\n".join(lines) + "\n"


def check(folder: Path, phrases: list[str]) -> bool:
    """Take every chosen step, whatever became of the ones before it. Return whether all passed."""
    deadline = time.monotonic() + SECONDS
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as name:
        # Away from the checkout, the tests and the benchmarks import the installed wheel.
        scratch = Path(name)
        shutil.copytree(ROOT / "tests", scratch / "tests")
        shutil.copytree(ROOT / "scripts/benchmarks", scratch / "benchmarks")
        shutil.copy(ROOT / "pyproject.toml", scratch)

        found = take(Step("Find the GPU", [sys.executable, "-c", NAME_THE_GPU], 60), scratch, deadline)
        gpu = found.output.splitlines()[-1] if found.verdict == "ok" else "no GPU"
        print(f"Found: {gpu}", flush=True)
        outdated = outdated_files()
        verdict = "FAILED: bundle it again" if outdated else "ok"
        results = [found, Result("The wheel is the checkout's", verdict, 0, "\n".join(outdated))]
        work = chosen(steps(has_gpu=gpu != "no GPU"), phrases)
        for step in [installation(), *work]:
            results.append(take(step, scratch, deadline))
            print(f"{step.title}: {results[-1].verdict}, {results[-1].seconds:.0f} s", flush=True)
            (folder / "report.md").write_text(report(gpu, results))
    failures = [each.title for each in results if each.verdict != "ok"]
    print(f"Failed: {', '.join(failures) or 'nothing'}. The report is {folder / 'report.md'}")
    return not failures


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/gpu-check", description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("runs/gpu-check"), metavar="FOLDER")
    parser.add_argument("--bundle", action="store_true", help="fill .wheels, and check nothing")
    parser.add_argument(
        "--only",
        action="append",
        default=[],
        metavar="PHRASE",
        help="take only the steps whose titles hold this, such as those that ran out of time; it may be repeated",
    )
    options = parser.parse_args()
    if options.bundle:
        bundle()
        return 0
    if not list(WHEELS.glob("ilap_torch-*.whl")):
        parser.error(f"{WHEELS} has no wheel of ilap-torch. Run --bundle where there is a package index, and copy it.")
    return int(not check(options.folder, options.only))


if __name__ == "__main__":
    sys.exit(main())

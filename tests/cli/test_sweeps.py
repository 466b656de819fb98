import os
import signal
import subprocess
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest
from omegaconf import OmegaConf

from ilap_torch.cli import _launchers, _sweep
from ilap_torch.simulation import Group
from ilap_torch.storage import archive
from tests.support import ILAP, TINY

# Only a stop makes a checkpoint.
SWEEP = ["run", "-m", *TINY, "checkpoint_every=1000000"]
ENDLESS = "rounds=100000"


def results(folder):
    return {path.parent.name: path.read_bytes() for path in Path(folder).glob("*/metrics.csv")}


def saved_rounds(folder):
    return [archive.load(path, "checkpoint")["round"] for path in sorted(Path(folder).glob("*/checkpoint.ckpt"))]


def played_rounds(folder):
    return [rows.count(b"\n") // 2 for _, rows in sorted(results(folder).items())]


def wait_until(condition, process):
    deadline = time.monotonic() + 200
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline, Path("log").read_text()
        time.sleep(0.05)


def alive(processes):
    found = []
    for each in processes:
        with suppress(psutil.NoSuchProcess):
            found += [each] * (each.is_running() and each.status() != psutil.STATUS_ZOMBIE)
    return found


@contextmanager
def running(arguments, jobs):
    """A sweep into `launched`, once so many of its jobs are playing. No process may outlive it."""
    with Path("log").open("w") as log:
        command = [*ILAP, *arguments, "out=launched"]
        process = subprocess.Popen(command, stdout=log, stderr=log, start_new_session=True)
    try:
        wait_until(lambda: sum(count > 2 for count in played_rounds("launched")) == jobs, process)
        descendants = psutil.Process(process.pid).children(recursive=True)
        yield process
        process.wait(200)
        # A helper ends when it sees its pipe close.
        deadline = time.monotonic() + 20
        while alive(descendants) and time.monotonic() < deadline:
            time.sleep(0.05)
        assert not alive(descendants)
        assert "Traceback" not in Path("log").read_text()
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


def assert_goes_on_as_if_unbroken(ilap, sweep, *launcher, jobs):
    """With no launcher, it goes on in this process."""
    assert saved_rounds("launched") == played_rounds("launched")
    sweep = [*sweep, f"rounds={max(saved_rounds('launched')) + 3}"]
    ilap(*sweep, "out=unbroken")
    if launcher:
        subprocess.run([*ILAP, *sweep, *launcher, "out=launched"], check=True, timeout=300)
    else:
        ilap(*sweep, "out=launched")
    assert len(results("unbroken")) == jobs
    assert results("launched") == results("unbroken")
    assert not list(Path("launched").glob(".stop-*"))


@pytest.mark.slow
def test_sigterm_to_a_joblib_sweep_saves_each_job_and_starts_no_more(ilap):
    sweep, launcher = [*SWEEP, "algorithm=lr_ilap,cx_bayes,cucb"], ["launcher=joblib", "hydra.launcher.n_jobs=2"]
    with running([*sweep, *launcher, ENDLESS], jobs=2) as process:
        process.terminate()
    assert (process.returncode, len(saved_rounds("launched"))) == (143, 2)
    assert_goes_on_as_if_unbroken(ilap, sweep, *launcher, jobs=3)


@pytest.mark.slow
def test_ctrl_c_saves_each_job_of_a_joblib_sweep_though_it_reaches_an_idle_worker(ilap):
    sweep = [*SWEEP, "algorithm=lr_ilap,cx_bayes"]
    with running([*sweep, "launcher=joblib", "hydra.launcher.n_jobs=3", ENDLESS], jobs=2) as process:
        os.killpg(process.pid, signal.SIGINT)
    assert (process.returncode, len(saved_rounds("launched"))) == (130, 2)
    assert_goes_on_as_if_unbroken(ilap, sweep, jobs=2)


@pytest.mark.slow
def test_under_submitit_sigterm_saves_and_the_warning_requeues(ilap):
    sweep = [*SWEEP, "algorithm=lr_ilap"]
    with running([*sweep, "hydra/launcher=submitit_local", ENDLESS], jobs=1) as process:
        [controller] = psutil.Process(process.pid).children()
        [job] = controller.children()
        job.terminate()
        wait_until(lambda: saved_rounds("launched") and played_rounds("launched") > saved_rounds("launched"), process)
        [first] = saved_rounds("launched")
        job.send_signal(signal.SIGUSR2)
        wait_until(lambda: not alive([job]), process)
        [second] = saved_rounds("launched")
        assert first < second == played_rounds("launched")[0]
        wait_until(lambda: played_rounds("launched")[0] > second, process)
        process.terminate()
    assert process.returncode == 143
    assert_goes_on_as_if_unbroken(ilap, sweep, jobs=1)


def test_the_same_command_finds_its_stopped_sweep(ilap, monkeypatch):
    sweep, play = [*SWEEP, "seed=0,1"], Group.play

    def interrupted(group, round_number, diagnosed):
        if round_number == 3:
            signal.raise_signal(signal.SIGTERM)
        return play(group, round_number, diagnosed)

    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="143"):
        patch.setattr(Group, "play", interrupted)
        ilap(*sweep, "workers=1")
    [folder] = Path("runs").iterdir()
    assert saved_rounds(folder) == [3]
    assert _sweep.stopped_earlier(["seed=2,3"]) is None
    assert "Going on with" in ilap(*sweep, "workers=1").err
    ilap(*sweep, "workers=1")
    first, second = map(results, Path("runs").iterdir())
    assert first == second
    assert "already holds" in ilap(*sweep, f"out={folder}", "existing=refuse", fails=True).err


def test_stopping_a_slurm_sweep_cancels_only_its_own_queued_jobs(tmp_path, monkeypatch):
    def submit(job):
        (tmp_path / ".submitit" / job).mkdir(parents=True)
        (tmp_path / ".submitit" / job / f"{job}_submission.sh").touch()

    commands = []
    monkeypatch.setattr(subprocess, "run", lambda command, **_: commands.append(command))
    submit("41")
    with pytest.raises(SystemExit, match="130"), _sweep.stoppable(tmp_path, []) as request:
        submit("42")
        signal.raise_signal(signal.SIGINT)
        pytest.fail("The sweep waited for its queue.")
    assert (commands, request.exists()) == ([["scancel", "--quiet", "--state=PENDING", "42"]], True)


@pytest.mark.parametrize(("kind", "reserved", "visible"), [("Ray", 0, ""), ("Ray", 0.5, "3"), ("Joblib", 0, "3")])
def test_a_ray_job_that_reserved_no_gpu_sees_none(monkeypatch, kind, reserved, visible):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3")
    launcher = {"_target_": f"plugin.{kind}Launcher", "ray": {"remote": {"num_gpus": reserved}}}
    _launchers.hide_unreserved_gpus(OmegaConf.create(launcher))
    assert os.environ["CUDA_VISIBLE_DEVICES"] == visible


def test_the_cluster_configs_compose(ilap):
    assert "RayLauncher" in ilap("run", "launcher=ray", "--cfg", "hydra").out
    assert "SlurmLauncher" in ilap("run", "launcher=slurm", "--cfg", "hydra").out


@pytest.mark.slow
def test_a_ray_cluster_on_loopback(ilap, monkeypatch):
    # Without these, Ray looks for this machine's outward address and reports usage.
    monkeypatch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "0")
    import ray

    # A short path: Ray keeps its sockets there.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        # Unless a cluster config lies in its home, Ray asks the cloud providers' metadata services where it is.
        Path(scratch, "ray_bootstrap_config.yaml").write_text("provider: {type: local}")
        monkeypatch.setenv("HOME", scratch)
        cluster = ray.init(
            "local", num_cpus=2, include_dashboard=False, _node_ip_address="127.0.0.1", _temp_dir=scratch
        )
        try:
            monkeypatch.setenv("RAY_ADDRESS", cluster.address_info["gcs_address"])
            sweep = [*SWEEP, "algorithm=lr_ilap,cx_bayes"]
            with running([*sweep, "launcher=ray", ENDLESS], jobs=2) as process:
                process.terminate()
            assert process.returncode == 143
            assert_goes_on_as_if_unbroken(ilap, sweep, jobs=2)
        finally:
            ray.shutdown()


def test_one_failed_job_leaves_the_others_whole(ilap):
    result = ilap("run", "-m", *TINY, "algorithm.gamma=0.1,0,0.3", "out=sweep", fails=True)
    assert "Job 1" in result.err
    assert sorted(path.parent.name for path in Path("sweep").glob("*/summary.json")) == ["0-cx_ilap", "2-cx_ilap"]


@pytest.mark.parametrize(
    ("override", "folder"),
    [("hydra.sweep.dir=here", "here/1-cx_ilap"), ("out=seed${seed}", "seed1"), ("out=a b's", "a b's/1-cx_ilap")],
)
def test_where_a_sweep_goes(ilap, override, folder):
    ilap("run", "-m", *TINY, "seed=0,1", override)
    assert Path(folder, "summary.json").exists()

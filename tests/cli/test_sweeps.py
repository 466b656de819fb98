import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.support import ILAP, TINY

SWEEP = ["run", "-m", *TINY, "algorithm=lr_ilap,cx_bayes"]


def results(folder):
    return {path.parent.name: path.read_bytes() for path in Path(folder).glob("*/metrics.csv")}


def assert_same_as_basic(ilap, *launcher):
    ilap(*SWEEP, "out=basic")
    subprocess.run([*ILAP, *SWEEP, *launcher, "out=launched"], check=True, timeout=300)
    assert len(results("basic")) == 2
    assert results("launched") == results("basic")


def test_joblib(ilap):
    assert_same_as_basic(ilap, "launcher=joblib")


def test_submitit(ilap):
    assert_same_as_basic(ilap, "hydra/launcher=submitit_local")


def test_the_cluster_configs_compose(ilap):
    assert "object_store_memory: null" in ilap("run", "hydra/launcher=ray", "--cfg", "hydra").out
    assert "SlurmLauncher" in ilap("run", "launcher=slurm", "--cfg", "hydra").out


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
            assert_same_as_basic(ilap, "launcher=ray")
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

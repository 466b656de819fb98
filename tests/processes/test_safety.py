"""Several processes unpickle nothing from each other, listen on loopback only, and add up their memory."""

import os
import re
import socket
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from torch.distributed import distributed_c10d

from ilap_torch import Provider, solve_market
from ilap_torch.core import memory, shards
from ilap_torch.simulation import Group
from tests.processes.launch import command, in_group, mistake
from tests.processes.test_commands import SLURM, SMALL


def never_unpickling(rank):
    def refuse(*arguments):
        raise AssertionError("A peer's bytes were about to be unpickled.")

    pytest.MonkeyPatch().setattr(distributed_c10d, "_tensor_to_object", refuse)


@pytest.mark.slow
def test_lightnings_broadcasts_unpickle_nothing_and_one_processs_callback_stops_all(ilap):
    settings = "trainer.max_time={hours:1}", "trainer.callbacks={_target_:tests.own.Tally,stop_after:2}"
    ended = command(2, "run", *SMALL, "rounds=4", *settings, "out=run", before=never_unpickling)
    assert [each.status for each in ended] == [0, 0], ended
    assert pd.read_csv("run/metrics.csv")["round"].max() == 2


def noting_listeners(environment, rank):
    """The command must find its own rendezvous and interface. Each round writes down where the process listens."""
    for name in ("ILAP_RENDEZVOUS", "GLOO_SOCKET_IFNAME"):
        del os.environ[name]
    os.environ.update(environment)
    play = Group.play

    def noting(*arguments):
        own = [each.laddr for each in psutil.Process().net_connections() if each.status == psutil.CONN_LISTEN]
        Path(f"listeners{rank}").write_text("".join(f"{each.ip} {each.port}\n" for each in own))
        return play(*arguments)

    Group.play = noting


@pytest.mark.parametrize(
    ("launcher", "environment"),
    [
        (SLURM, {"SLURM_STEP_NUM_NODES": "1", "SLURM_STEP_NODELIST": "localhost"}),
        (("WORLD_SIZE", "RANK"), {"MASTER_ADDR": "localhost"}),
        (("WORLD_SIZE", "RANK"), {"ILAP_RENDEZVOUS": "tcp://127.0.0.1:{port}"}),
    ],
)
@pytest.mark.slow
def test_a_rendezvous_on_one_machine_listens_on_loopback_only(ilap, launcher, environment):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    environment = {name: value.format(port=port) for name, value in (environment | {"MASTER_PORT": "{port}"}).items()}
    ended = command(2, "run", *SMALL, "rounds=1", launcher=launcher, before=partial(noting_listeners, environment))
    assert [each.status for each in ended] == [0, 0], ended
    listeners = [line.split() for rank in range(2) for line in Path(f"listeners{rank}").read_text().splitlines()]
    assert ["127.0.0.1", str(port)] in listeners
    assert {address for address, _ in listeners} == {"127.0.0.1"}


def refusals(group, machines):
    """What each call says when there is room for one process's need, but not for two."""
    patch = pytest.MonkeyPatch()
    patch.setattr(socket, "gethostname", lambda: f"machine {group.rank() % machines}")
    users = range(5000 * group.rank(), 5000 * (group.rank() + 1))
    calls = partial(Provider, users, 30, "cucb", 2), partial(solve_market, np.ones((5000, 30)), 1)
    said = []
    for call in calls:
        needs = []
        with pytest.MonkeyPatch.context() as watching:
            watching.setattr(shards, "require_memory", lambda needed, *_, needs=needs: needs.append(needed))
            call()
        with pytest.MonkeyPatch.context() as limited:
            limited.setattr(memory, "host_memory", lambda needs=needs: 1.5 * max(needs))
            said.append(mistake(call, group=group))
    return said


def test_the_needs_of_the_processes_on_one_machine_add_up():
    assert in_group(2, refusals, 2) == [[None, None]] * 2
    assert all("other processes on this machine" in message for each in in_group(2, refusals, 1) for message in each)


def little_memory(rank):
    pytest.MonkeyPatch().setattr(memory, "host_memory", lambda: 3e8)


@pytest.mark.slow
def test_a_run_that_fits_in_each_process_but_not_in_their_machine_is_refused(ilap):
    size = "dataset.users=100000", "dataset.items=100", "instances=1", "rounds=1"
    ended = command(2, "run", *SMALL, *size, "out=run", before=little_memory)
    for each in ended:
        [needed] = re.findall(r"with the other processes on this machine, would need about ([\d.]+) GB", each.err)
        assert float(needed) / 2 <= 0.3 <= float(needed)

"""This module says where the processes of one command find each other.

If all are on one machine, nothing listens beyond it.
"""

import os
import socket
from ipaddress import ip_address
from urllib.parse import urlsplit

import psutil
import torch.distributed as dist

_LOOPBACK = "127.0.0.1"


def address() -> str:
    """Return the rendezvous as a URL of torch's."""
    given = os.environ.get("ILAP_RENDEZVOUS")
    if given:
        return given
    # torchrun has started a store of its own.
    if os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True":
        return "env://"

    from lightning_fabric.plugins.environments import SLURMEnvironment

    # This follows MASTER_ADDR and MASTER_PORT if they are set, and otherwise Slurm's first node and job number.
    nodes = os.environ.get("SLURM_STEP_NODELIST", _LOOPBACK)
    host = os.environ.get("MASTER_ADDR") or SLURMEnvironment.resolve_root_node_address(nodes)
    if _launched_on_one_machine():
        host = _LOOPBACK
    if ":" in host:
        host = f"[{host}]"
    return f"tcp://{host}:{SLURMEnvironment().main_port}"


def join(url: str, size: int, rank: int) -> None:
    """Join the default process group."""
    parts = urlsplit(url)
    is_local = parts.scheme == "tcp" and _is_loopback(parts.hostname)
    if is_local or _launched_on_one_machine():
        # Otherwise each process listens for the others at the address of the machine's name.
        for library in ("GLOO", "NCCL"):
            os.environ.setdefault(f"{library}_SOCKET_IFNAME", _loopback_interface())
    if not is_local:
        dist.init_process_group("gloo", url, world_size=size, rank=rank)
        return
    if not parts.port:
        raise ValueError("it names no port")
    # Left to itself, the store would listen on every interface.
    listener = None
    if rank == 0:
        listener = socket.create_server((_LOOPBACK, parts.port)).detach()
    timeout = dist.default_pg_timeout
    store = dist.TCPStore(_LOOPBACK, parts.port, size, rank == 0, timeout, master_listen_fd=listener)
    dist.init_process_group("gloo", store=store, world_size=size, rank=rank)


def _launched_on_one_machine() -> bool:
    """Slurm may start one torchrun on each machine, as a step of its own, so torchrun's word comes first."""
    if "WORLD_SIZE" in os.environ:
        return os.environ.get("LOCAL_WORLD_SIZE") == os.environ["WORLD_SIZE"]
    return os.environ.get("SLURM_STEP_NUM_NODES") == "1"


def _is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ip_address(host or "").is_loopback
    except ValueError:
        return False


def _loopback_interface() -> str:
    interfaces = psutil.net_if_addrs()
    return next(name for name, own in interfaces.items() if any(each.address == _LOOPBACK for each in own))

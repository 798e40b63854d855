"""Process 1 of the lab. When it exits, the kernel ends every process and namespace in the lab."""

import ctypes
import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cdcnet.base.errors import CdcError, ClusterError
from cdcnet.base.text import printable
from cdcnet.client import local_daemons
from cdcnet.lab import network
from cdcnet.lab.network import Topology
from cdcnet.net.hosts import MASTER
from cdcnet.net.keys import KEY_NAME, new_key

_CLONE_NEWNET = 0x40000000
_GRACE_S = 1


@contextmanager
def _as_the_master() -> Iterator[None]:
    """This thread, and those that it starts, use the master's network meanwhile."""
    setns = ctypes.CDLL(None).setns
    with (
        open("/proc/self/ns/net") as switch,
        open(f"/run/netns/{network.namespace(MASTER)}") as host,
    ):
        if setns(host.fileno(), _CLONE_NEWNET):
            raise ClusterError("cannot enter the master's network namespace")
        try:
            yield
        finally:
            setns(switch.fileno(), _CLONE_NEWNET)


def _end_with_the_launcher(lifeline: int, exiting: threading.Lock) -> None:
    os.read(lifeline, 1)
    exiting.acquire()  # so that the command's end does not cut the others' clean-up short
    # From process 1 of a namespace, -1 reaches just the processes of that namespace.
    for number in (signal.SIGTERM, signal.SIGHUP):
        with suppress(ProcessLookupError):
            os.kill(-1, number)
    time.sleep(_GRACE_S)
    os._exit(1)


def _supervise(plan: dict[str, Any], command: list[str]) -> int:
    topology, folder = Topology(**plan["topology"]), Path(plan["folder"])
    network.build(topology)
    identity = local_daemons.write_cluster_files(
        folder, [topology.hosts_line(node) for node in topology.nodes], new_key()
    )
    daemons = local_daemons.LocalDaemons(folder)
    for node in topology.nodes:
        daemons.start(node, plan["daemon"], network.inside(node))
    with _as_the_master():
        local_daemons.await_mesh(identity, daemons.check_alive)
    environment = os.environ | {
        "CDCNET_PEERS": str(folder / local_daemons.HOSTS_NAME),
        "CDCNET_CLUSTER_KEY": str(folder / KEY_NAME),
        "CDCNET_LAB_NETWORK": topology.network,
        "CDCNET_LAB_RATE": f"{topology.rate}bit",
        "CDCNET_LAB_HUB_RATE": f"{topology.hub_rate}bit",
        "CDCNET_LAB_RATES": ",".join(f"{rate}bit" for rate in topology.rates),
        "CDCNET_LAB_ZONE_RATE": f"{topology.zone_rate}bit" if topology.zone_rate else "",
    }
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is the command's to handle
    enter = ["nsenter", f"--net=/run/netns/{network.namespace(MASTER)}", "--"]
    child = subprocess.Popen([*enter, *command], env=environment)
    while True:
        pid, status = os.wait()  # orphans are this process's to reap, too
        if pid == child.pid:
            code = os.waitstatus_to_exitcode(status)
            return code if code >= 0 else 128 - code


def _main() -> int:
    if os.getpid() != 1:
        raise SystemExit("this is started by `cdcctl lab`, in new namespaces")
    plan = json.loads(sys.argv[1])
    exiting = threading.Lock()
    threading.Thread(
        target=_end_with_the_launcher, args=(plan["lifeline"], exiting), daemon=True
    ).start()
    try:
        return _supervise(plan, sys.argv[2:])
    except KeyboardInterrupt:
        return 130
    except (CdcError, OSError) as error:
        print(f"cdcctl: {printable(str(error))}", file=sys.stderr, flush=True)
        return 1
    finally:
        exiting.acquire()


if __name__ == "__main__":
    os._exit(_main())

"""cdcnetd: parse the command line, and run as the master or as a worker until told to stop."""

import gc
import os

# Before numpy loads: the daemon does no linear algebra, and idle BLAS threads spin at start.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# pyarrow's own allocator would keep 100 MB more, beyond --memory.
os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
gc.disable()  # until the daemon is ready, as all that the imports make is kept

import logging
import resource
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click
import trio

from cdcnet.base import flags, machine
from cdcnet.base.errors import CdcError, InputError, first_error
from cdcnet.base.limits import MIN_MEMORY_BYTES
from cdcnet.base.text import printable
from cdcnet.base.units import parse_memory
from cdcnet.base.version import VERSION
from cdcnet.daemon import systemd
from cdcnet.daemon.config import Config, Setup, find_node
from cdcnet.daemon.listening import listen
from cdcnet.daemon.node import Node
from cdcnet.daemon.shares import ShareType
from cdcnet.net.connect import Identity
from cdcnet.net.hosts import MASTER, read_hosts
from cdcnet.net.keys import ClusterKey, find_key, load_key
from cdcnet.net.tls import connector

if TYPE_CHECKING:
    from cdcnet.daemon.metrics import Checkup

_EXIT_GRACE_S = 5
_FOLDER = click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path)
_PATH = click.Path(path_type=Path, readable=False)

log = logging.getLogger("cdcnet")


@click.command(
    context_settings={"help_option_names": ["-h", "--help"], "auto_envvar_prefix": "CDCNET"},
    epilog="""Each option can be set in the environment, as CDCNET_DATA_DIR for --data-dir.

\b
Examples:
  cdcnetd --peers hosts.txt
  cdcnetd --peers hosts.txt --node 3 --share /mnt/data --memory 4GB --metrics 9460""",
)
@click.option("--peers", type=_PATH, required=True, metavar="FILE", help="The hosts list.")
@click.option(
    "--node", type=int, help="This node's place in it, from 0. Found by address if left out."
)
@click.option(
    "--cluster-key", type=_PATH, metavar="FILE", help="Default: cluster.pem beside --peers."
)
@click.option(
    "--data-dir", type=_PATH, metavar="DIR", help="Default: ~/.local/state/cdcnet/node-N."
)
@click.option(
    "--adopt",
    is_flag=True,
    help="If the data folder is another cluster's, bring it and its datasets into this one.",
)
@click.option(
    "--share",
    type=ShareType(),
    multiple=True,
    help="Jobs may read and write in this folder, or under this s3:// prefix. Repeatable.",
)
@click.option(
    "--jobs", type=_FOLDER, multiple=True, help="Jobs may be loaded from here. Repeatable."
)
@click.option(
    "--memory",
    metavar="SIZE",
    help="For a job's data. Default: half of this machine's, or of its cgroup's.",
)
@click.option(
    "--threads",
    type=flags.THREADS,
    metavar="N",
    help="For a job's work. Default: this machine's cores, or its cgroup's quota.",
)
@flags.timeout
@click.option(
    "--metrics", metavar="[ADDRESS:]PORT", help="Serve Prometheus metrics, on loopback by default."
)
@click.option("--until-stdin-closes", is_flag=True, hidden=True)
@click.version_option(VERSION, prog_name="cdcnetd")
def main(
    peers: Path,
    node: int | None,
    cluster_key: Path | None,
    data_dir: Path | None,
    adopt: bool,
    share: tuple[Path | str, ...],
    jobs: tuple[Path, ...],
    memory: str | None,
    threads: int | None,
    timeout: float,
    metrics: str | None,
    until_stdin_closes: bool,
) -> None:
    """Run one node of a cdcnet cluster: the master if it is first in the list, else a worker."""
    systemd.start_logging()
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    try:
        hosts = read_hosts(peers)
        node = find_node(hosts, node, peers)
        state = Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state"))
        key = load_key(find_key(cluster_key, peers))
        config = Config(
            Identity(hosts, connector(key), node, timeout),
            Setup.of(hosts, key.certificate),
            (data_dir or state / "cdcnet" / f"node-{node}").absolute(),
            tuple(one for one in share if isinstance(one, Path)),
            jobs,
            parse_memory(memory) if memory else _default_memory(),
            threads or machine.cores(),
            adopt,
            tuple(one for one in share if isinstance(one, str)),
        )
        with first_error():
            trio.run(_serve, config, key, metrics, until_stdin_closes)
    except CdcError as error:
        click.echo(f"cdcnetd: {printable(str(error))}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)


def _default_memory() -> int:
    return max(machine.memory_bytes() // 2, MIN_MEMORY_BYTES)


async def _serve(
    config: Config, key: ClusterKey, metrics: str | None, until_stdin_closes: bool
) -> None:
    with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals:
        listening = await listen(config.identity.hosts, config.identity.node, key)
        node = Node(config)
        # Each role imports only its own code, as many daemons may start at once on one machine.
        if config.identity.node == MASTER:
            from cdcnet.daemon.master.service import Master

            master = Master(node)
            serve, run, checkup = master.serve, master.run, master.checkup
        else:
            from cdcnet.daemon.worker.service import Worker

            worker = Worker(node)
            serve, run, checkup = worker.serve, worker.run, None
        if metrics:
            _start_metrics(node, checkup, metrics)
        gc.freeze()
        gc.enable()
        async with trio.open_nursery() as nursery:
            await nursery.start(run)
            nursery.start_soon(node.mesh.run, listening, serve)
            nursery.start_soon(systemd.feed_watchdog)
            nursery.start_soon(node.store_service.keep_expiring_trash)
            nursery.start_soon(node.store_service.reading.descriptors.run)
            if until_stdin_closes:
                nursery.start_soon(_stop_with_stdin)
            log.info("%s is ready", config.label)
            systemd.notify("READY=1")
            await anext(signals)
            log.info("stopping")
            systemd.notify("STOPPING=1")
            # A thread stuck on a dead disk cannot be cancelled; the next start clears its files.
            signal.alarm(_EXIT_GRACE_S)
            nursery.cancel_scope.cancel()


async def _stop_with_stdin() -> None:
    await trio.lowlevel.wait_readable(sys.stdin)
    signal.raise_signal(signal.SIGTERM)


def _start_metrics(node: Node, checkup: "Checkup | None", where: str) -> None:
    from cdcnet.daemon.metrics import serve_metrics

    address, _, port = where.rpartition(":")
    if not (port.isascii() and port.isdigit() and len(port) < 6 and 0 < int(port) < 65536):
        raise InputError(f"--metrics takes a port or ADDRESS:PORT, not {where!r}")
    serve_metrics(node, checkup, address.strip("[]") or "127.0.0.1", int(port))


if __name__ == "__main__":
    main()

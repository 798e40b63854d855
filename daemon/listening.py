"""The sockets on which a daemon takes calls."""

import errno
import ipaddress
from collections.abc import Awaitable, Callable

import trio

from cdcnet.base.errors import ClusterError, explain
from cdcnet.daemon.config import local_addresses
from cdcnet.net.hosts import Hosts
from cdcnet.net.keys import ClusterKey
from cdcnet.net.stream import Stream
from cdcnet.net.tls import secure

Admit = Callable[[Stream], Awaitable[None]]
Listening = Callable[[Admit], Awaitable[None]]  # admits each caller in a task, for ever


def _addresses(hosts: Hosts, node: int) -> list[str | None]:
    """This node's own. None, for all, where that is behind NAT, or a name for loopback."""
    host = hosts.nodes[node]
    addresses = local_addresses(host)
    # Debian maps a machine's own name to 127.0.1.1, where its peers cannot reach it.
    only_loopback = all(ipaddress.ip_address(address).is_loopback for address in addresses)
    if not addresses or (
        only_loopback
        and host.name not in (*addresses, "localhost")
        and not all(local_addresses(other) for other in hosts.nodes)
    ):
        return [None]
    return [*addresses]


async def listen(hosts: Hosts, node: int, key: ClusterKey) -> Listening:
    host = hosts.nodes[node]
    listeners: list[trio.SocketListener] = []
    try:
        for address in _addresses(hosts, node):
            listeners += await trio.open_tcp_listeners(host.port, host=address)
    except OSError as error:
        why = explain(error).lower()
        if error.errno == errno.EADDRINUSE:
            why += "; stop what uses it, or give this node another port in the hosts list"
        raise ClusterError(f"cannot listen on {host}: {why}") from None

    async def listening(admit: Admit) -> None:
        async def secure_and_admit(tcp: trio.SocketStream) -> None:
            await admit(secure(tcp, key.server))

        await trio.serve_listeners(secure_and_admit, listeners)

    return listening

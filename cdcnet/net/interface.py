"""The network interface by which a node's multicast reaches the others."""

import ipaddress
from collections.abc import Sequence

import psutil

from cdcnet.net.stream import Stream


def is_loopback(address: str) -> bool:
    return ipaddress.ip_address(address).is_loopback


def outward(streams: Sequence[Stream]) -> Stream:
    """One that does not leave by loopback, as that to a node on the same host may."""
    return next((one for one in streams if not is_loopback(one.local_address)), streams[0])


def mtu_of(stream: Stream) -> int:
    """A connection within one host has loopback's MTU, whatever interface has its address."""
    if stream.peer_address != stream.local_address:
        return stream.mtu
    stats = psutil.net_if_stats()
    owners = [
        stats[name].mtu
        for name, addresses in psutil.net_if_addrs().items()
        if name in stats and any(one.address == stream.local_address for one in addresses)
    ]
    return min([stream.mtu, *owners])

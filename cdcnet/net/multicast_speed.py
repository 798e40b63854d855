"""How fast multicast goes, and in how large packets.

Wi-Fi sends it at a far lower rate than anything else. A gateway or a tunnel may drop packets that
the hosts' own interfaces take, and unlike TCP, multicast is not told of that.
"""

import numpy as np
import trio

from cdcnet.net.transports.addresses import group_addresses
from cdcnet.net.transports.channel import IP_UDP_BYTES
from cdcnet.net.transports.udp import GroupSocket
from cdcnet.proto import messages

_LEAD_S = 0.05  # The receivers have this long to join.
_SEND_S = 0.2
_LISTEN_S = 0.35
_TICK_S = 0.004
_WARM_UP = 0.3  # This part of the time goes to a cap's burst.
_MOST_DATAGRAM_BYTES = 1472
_MOST_BURST = 8
_MARK_BYTES = 8
_USUAL_MTUS = (8500, 8000, 4000, 2000, 1500, 1450, 1400, 1280, 1000)
_SIZE_REPEATS = 4


def _address_and_mark(session: messages.MulticastSession) -> tuple[str, bytes]:
    """The datagrams carry no data, so the key only tells them from other traffic."""
    return group_addresses(session.key, [0])[0], session.key[:_MARK_BYTES]


async def send(
    socket: GroupSocket, session: messages.MulticastSession, bytes_per_s: float
) -> float:
    """Returns the rate at which it was able to send."""
    address, mark = _address_and_mark(session)
    datagram = mark.ljust(min(session.mtu - IP_UDP_BYTES, _MOST_DATAGRAM_BYTES), b"\0")
    await trio.sleep(_LEAD_S)
    began, count = trio.current_time(), 0
    with socket:
        while (seconds := trio.current_time() - began) < _SEND_S:
            due = int(seconds * bytes_per_s / len(datagram)) + 1
            for first in range(count, due, _MOST_BURST):
                socket.send(address, [datagram] * min(due - first, _MOST_BURST))
            count = due
            await trio.sleep(_TICK_S)
    return count * len(datagram) / seconds


async def send_sizes(socket: GroupSocket, session: messages.MulticastSession) -> int:
    address, mark = _address_and_mark(session)
    with socket:
        for _ in range(_SIZE_REPEATS):
            await trio.sleep(_LEAD_S)
            for mtu in (session.mtu, *(one for one in _USUAL_MTUS if one < session.mtu)):
                socket.send(address, [mark.ljust(mtu - IP_UDP_BYTES, b"\0")])
    return session.mtu


async def receive_sizes(socket: GroupSocket, session: messages.MulticastSession) -> int:
    """Returns the size of the largest packet that came, or 0."""
    arrivals = await _arrivals(socket, session)
    return max((int(datagram_bytes) + IP_UDP_BYTES for *_, datagram_bytes in arrivals), default=0)


async def _arrivals(
    socket: GroupSocket, session: messages.MulticastSession
) -> list[tuple[float, float, float]]:
    """Each burst has its time, its size, and that of its first datagram."""
    address, mark = _address_and_mark(session)
    arrivals = []
    with socket, trio.move_on_after(_LISTEN_S):
        socket.join(address)
        while True:
            await trio.sleep(_TICK_S)
            for data, bursts, _ in socket.receive():
                for offset, size, step, arrived_at in bursts.tolist():
                    if bytes(data[int(offset) : int(offset) + _MARK_BYTES]) == mark:
                        arrivals.append((arrived_at, size, step))
    return arrivals


async def receive(socket: GroupSocket, session: messages.MulticastSession) -> float:
    """Returns the rate at which the datagrams came, or 0 if too few did."""
    arrivals = await _arrivals(socket, session)
    if not arrivals:
        return 0.0
    times, sizes, _ = np.array(arrivals).T
    first = int(np.searchsorted(times, times[0] + _WARM_UP * (times[-1] - times[0])))
    seconds = times[-1] - times[first]
    return float(sizes[first + 1 :].sum() / seconds) if seconds > 0 else 0.0

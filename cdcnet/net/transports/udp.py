"""The sockets of one session of IP multicast."""

import errno
import socket
import struct
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import Self

import numpy as np
from numpy.typing import NDArray

from cdcnet.base import linux
from cdcnet.base.arrays import Bytes
from cdcnet.net.transports._receive import BURST_BYTES, MOST_BURSTS, receive_bursts
from cdcnet.net.transports.addresses import accept_only_session
from cdcnet.proto.datagrams import FRAME_HEADER_BYTES

_DROPS_IN_MEMINFO = struct.Struct("@32xI")
_FULL_BUFFER_PAYLOAD = 1 / 4  # The kernel's bookkeeping may take the rest of a full buffer.
BUFFER_BYTES = 4 << 20  # the kernel lowers this to what the host allows
_MAX_READS = 64


class GroupSocket:
    """Sends to any group, and receives from those that it has joined. It never blocks."""

    def __init__(self, key: bytes, interface: str, port: int, ttl: int, shared_host: bool) -> None:
        self._key = key
        self._interface = interface
        self._port = port
        self._ttl = ttl
        self._shared_host = shared_host
        self._stack = ExitStack()
        self._segments = True
        self._memberships: dict[str, socket.socket] = {}
        self._buffer = np.empty(MOST_BURSTS * BURST_BYTES, np.uint8)
        self._emptied_at = 0.0
        self._drops = 0
        self.sent_bytes = self.sent_datagrams = 0
        self.is_limited = False  # It is limited if the host keeps socket buffers small.

    def __enter__(self) -> Self:
        with ExitStack() as undo:
            undo.push(self._stack)
            self._socket = self._member = main = self._open()
            main.setblocking(False)
            for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
                main.setsockopt(socket.SOL_SOCKET, option, BUFFER_BYTES)
            main.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            main.setsockopt(socket.SOL_SOCKET, linux.SO_TIMESTAMPNS, 1)
            with suppress(OSError):
                main.setsockopt(socket.IPPROTO_UDP, linux.UDP_GRO, 1)
            main.setsockopt(
                socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(self._interface)
            )
            main.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, self._ttl)
            main.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, self._shared_host)
            with suppress(OSError):  # Without it, the other sessions' datagrams fail to open.
                accept_only_session(main, self._key)
            main.bind(("", self._port))
            undo.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    @property
    def network_bytes(self) -> int:
        """What it has sent, with the headers of the frames."""
        return self.sent_bytes + FRAME_HEADER_BYTES * self.sent_datagrams

    @property
    def buffer_bytes(self) -> int:
        return self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)

    def has_overflowed(self, read_bytes: int) -> bool:
        """Whether the kernel has dropped datagrams for lack of buffer, since the last call.

        It counts those of other sessions as drops too, so the last read must have found much.
        """
        facts = self._socket.getsockopt(socket.SOL_SOCKET, linux.SO_MEMINFO, _DROPS_IN_MEMINFO.size)
        earlier, self._drops = self._drops, int(_DROPS_IN_MEMINFO.unpack(facts)[0])
        if self._drops == earlier or read_bytes < _FULL_BUFFER_PAYLOAD * self.buffer_bytes:
            return False
        self.is_limited |= self.buffer_bytes < BUFFER_BYTES
        return True

    def join(self, address: str) -> None:
        """A socket may join only 20 groups by default, so idle ones hold the rest.

        The main socket receives for them all, as IP_MULTICAST_ALL is on by default. One queue keeps
        datagrams in order, which finding losses depends on.
        """
        request = self._membership(address)
        try:
            self._member.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
        except OSError as error:
            if error.errno != errno.ENOBUFS:
                raise
            self._member = self._open()
            self._member.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
        self._memberships[address] = self._member

    def leave(self, address: str) -> None:
        if member := self._memberships.pop(address, None):
            request = self._membership(address)
            member.setsockopt(socket.IPPROTO_IP, socket.IP_DROP_MEMBERSHIP, request)

    def send(self, address: str, burst: list[bytes]) -> None:
        """In one system call where the kernel can cut it up. What does not fit counts as lost."""
        target = (address, self._port)
        try:
            if self._segments and len(burst) > 1:
                size = [(socket.IPPROTO_UDP, linux.UDP_SEGMENT, struct.pack("@H", len(burst[0])))]
                self.sent_bytes += self._socket.sendmsg(burst, size, 0, target)
                self.sent_datagrams += len(burst)
            else:
                for datagram in burst:
                    self.sent_bytes += self._socket.sendto(datagram, target)
                    self.sent_datagrams += 1
        except OSError as error:
            if error.errno in (errno.EIO, errno.EINVAL, errno.EMSGSIZE) and self._segments:
                self._segments = False
                self.send(address, burst)
            elif error.errno not in (errno.EAGAIN, errno.ENOBUFS, errno.EPERM):
                raise

    def receive(self) -> Iterator[tuple[Bytes, NDArray[np.float64], int]]:
        """A buffer and what `receive_bursts` says of it, each valid until the next.

        Their times are the kernel's, so a busy receiver does not skew them.
        """
        # The kernel stamps by the wall clock, which may be set at any moment.
        began = time.monotonic()
        # The least of a few readings, as being descheduled between the two would inflate one.
        offset = min(-time.monotonic() + time.time() for _ in range(2))
        for _ in range(_MAX_READS):
            bursts, size = receive_bursts(
                self._socket.fileno(), self._buffer, offset, self._emptied_at
            )
            if len(bursts):
                yield self._buffer, bursts, size
            if len(bursts) < MOST_BURSTS:
                self._emptied_at = began
                return

    def _membership(self, address: str) -> bytes:
        return socket.inet_aton(address) + socket.inet_aton(self._interface)

    def _open(self) -> socket.socket:
        return self._stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))

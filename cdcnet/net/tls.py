"""TLS over a TCP socket, tuned for bulk data on many connections at once.

trio.SSLStream passes through the scheduler and allocates for each 16 kB record. This decrypts
straight into the caller's buffer, and sleeps until a good part of that buffer can be filled.
"""

import fcntl
import socket
import ssl
import struct
import termios
from contextlib import suppress

import trio

from cdcnet.base import linux
from cdcnet.net.hosts import Host
from cdcnet.net.keys import ClusterKey
from cdcnet.net.stream import Connector, Outflow, Stream

_TCP_INFO = struct.Struct("=120xQ40xQ")  # its tcpi_bytes_acked, and tcpi_busy_time in microseconds
_TCP_SEGMENTS = struct.Struct("=136xII")  # These are its tcpi_segs_out and tcpi_segs_in.
_TCP_RESENT = struct.Struct("=208xQ")  # This is its tcpi_bytes_retrans.
_PACKET_HEADER_BYTES = 66  # They are those of Ethernet, IP and TCP with its timestamps.
_CHUNK_BYTES = 256 * 1024
_WAKE_BYTES = 192 * 1024


def _tune(connection: socket.socket) -> None:
    connection.setblocking(False)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    with suppress(OSError):  # Some sandboxes lack it, which costs only memory.
        connection.setsockopt(socket.IPPROTO_TCP, linux.TCP_NOTSENT_LOWAT, _CHUNK_BYTES)
    # BBR overruns a link that hundreds of flows share. Unprivileged users may have only reno.
    for algorithm in (b"cubic", b"reno"):
        with suppress(OSError):
            connection.setsockopt(socket.IPPROTO_TCP, linux.TCP_CONGESTION, algorithm)
            return


class TlsStream(Stream):
    def __init__(self, connection: socket.socket, context: ssl.SSLContext) -> None:
        self._socket = connection
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(
            self._incoming, self._outgoing, server_side=context.protocol == ssl.PROTOCOL_TLS_SERVER
        )
        self._wake_bytes = 1
        self._decrypted_bytes = 0  # Of the received bytes, these were whole records.
        self._segments = (0, 0)
        self._resent_bytes = 0
        self.local_address = ""
        self.peer_address = ""
        self.mtu = 0
        self.sent_bytes = 0
        self.received_bytes = 0

    async def handshake(self) -> None:
        _tune(self._socket)
        self.local_address = self._socket.getsockname()[0]
        self.peer_address = self._socket.getpeername()[0]
        if self._socket.family == socket.AF_INET:
            self.mtu = self._socket.getsockopt(socket.IPPROTO_IP, linux.IP_MTU)
        while True:
            try:
                self._tls.do_handshake()
            except ssl.SSLWantReadError:
                await self._flush()
                await self._fill(1)
            except ssl.SSLError:
                with suppress(OSError):
                    await self._flush()  # the alert tells the peer why
                raise
            else:
                return await self._flush()

    async def send(self, *parts: memoryview) -> None:
        for part in parts:
            for start in range(0, len(part), _CHUNK_BYTES):
                self._tls.write(part[start : start + _CHUNK_BYTES])
                if self._outgoing.pending >= _CHUNK_BYTES:
                    await self._flush()
                    await trio.lowlevel.checkpoint()
        await self._flush()

    async def receive_exactly(self, target: memoryview) -> None:
        while target:
            try:
                count: int = self._tls.read(len(target), target)  # type: ignore[assignment]
            except ssl.SSLWantReadError:
                # OpenSSL may hold a part of a record already, and the peer owes only the rest.
                owed = len(target) - (self.received_bytes - self._decrypted_bytes)
                await self._fill(max(1, min(owed, _WAKE_BYTES)))
                continue
            if not count:
                raise ConnectionResetError("the connection was closed")
            # OpenSSL does not read ahead, so it has taken nothing beyond that record.
            self._decrypted_bytes = self.received_bytes - self._incoming.pending
            target = target[count:]

    def arrived_bytes(self) -> int:
        """All that has come from the peer, including what is too little to wake the reader."""
        waiting = fcntl.ioctl(self._socket, termios.FIONREAD, bytes(4))
        return self.received_bytes + memoryview(waiting).cast("i")[0]

    def outflow(self) -> Outflow:
        try:
            info = self._socket.getsockopt(socket.IPPROTO_TCP, linux.TCP_INFO, _TCP_INFO.size)
            moved_bytes, busy_us = _TCP_INFO.unpack(info)
        except (OSError, struct.error):  # closed, or a kernel before 4.10
            return Outflow()
        return Outflow(moved_bytes, busy_us / 1e6)

    def network_bytes(self) -> tuple[int, int]:
        with suppress(OSError, struct.error):  # Once it is closed, the last counts stand.
            info = self._socket.getsockopt(socket.IPPROTO_TCP, linux.TCP_INFO, _TCP_RESENT.size)
            sent, received = (
                before + (now - before) % (1 << 32)  # The kernel's counts wrap.
                for before, now in zip(self._segments, _TCP_SEGMENTS.unpack_from(info), strict=True)
            )
            self._segments = sent, received
            (self._resent_bytes,) = _TCP_RESENT.unpack(info)
        sent, received = (_PACKET_HEADER_BYTES * count for count in self._segments)
        return self.sent_bytes + self._resent_bytes + sent, self.received_bytes + received

    def close(self) -> None:
        self.network_bytes()
        self._socket.close()

    async def _fill(self, wake_bytes: int) -> None:
        if wake_bytes != self._wake_bytes:
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, wake_bytes)
            self._wake_bytes = wake_bytes
        await trio.lowlevel.wait_readable(self._socket)
        try:
            count = self._socket.recv_into(_staging())
        except BlockingIOError:
            return
        if not count:
            raise ConnectionResetError("the connection was closed")
        self.received_bytes += count
        self._incoming.write(_staging()[:count])

    async def _flush(self) -> None:
        pending = memoryview(self._outgoing.read())
        while pending:
            try:
                count = self._socket.send(pending, linux.MSG_NOSIGNAL)
            except BlockingIOError:
                count = 0
            self.sent_bytes += count
            pending = pending[count:]
            if pending:
                await trio.lowlevel.wait_writable(self._socket)


def connector(key: ClusterKey) -> Connector:
    async def connect(host: Host) -> Stream:
        return secure(await trio.open_tcp_stream(host.name, host.port), key.client)

    return connect


def secure(tcp: trio.SocketStream, context: ssl.SSLContext) -> Stream:
    return TlsStream(socket.socket(fileno=tcp.socket.detach()), context)


_STAGING = trio.lowlevel.RunVar[memoryview]("staging")


def _staging() -> memoryview:
    """One receive buffer for all the connections of an event loop, so that it stays in cache."""
    try:
        return _STAGING.get()
    except LookupError:
        _STAGING.set(memoryview(bytearray(_CHUNK_BYTES)))
        return _STAGING.get()

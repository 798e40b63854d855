"""Streams and a network in memory, for the real links and meshes to run on under a mock clock."""

import errno
import math

import trio

from cdcnet.net.connect import Identity
from cdcnet.net.hosts import Host, Hosts
from cdcnet.net.stream import Outflow


class Pipe:
    """One direction of a connection. Past `room` unread bytes, the sender waits."""

    def __init__(self, room):
        self.room = room
        self.data = bytearray()
        self.is_closed = self.is_cut = False
        self._waiters = trio.lowlevel.ParkingLot()

    def changed(self):
        self._waiters.unpark_all()

    async def until(self, condition):
        while not condition():
            await self._waiters.park()


class MemoryStream:
    mtu = 1500

    def __init__(self, incoming, outgoing, local_address, peer_address):
        self.incoming, self.outgoing = incoming, outgoing
        self.local_address, self.peer_address = local_address, peer_address
        self.sent_bytes = self.received_bytes = 0

    async def handshake(self):
        await trio.lowlevel.checkpoint()

    async def send(self, *parts):
        pipe = self.outgoing
        await trio.lowlevel.checkpoint()
        for part in parts:
            self.sent_bytes += len(part)
            if not pipe.is_cut:
                pipe.data += part
        pipe.changed()
        await pipe.until(lambda: pipe.is_closed or len(pipe.data) <= pipe.room)
        if pipe.is_closed:
            raise BrokenPipeError(errno.EPIPE, "Broken pipe")

    async def receive_exactly(self, target):
        pipe = self.incoming
        while target:
            await pipe.until(lambda: pipe.data or pipe.is_closed)
            count = min(len(target), len(pipe.data))
            if not count:
                raise ConnectionResetError("the connection was closed")
            target[:count], target = pipe.data[:count], target[count:]
            del pipe.data[:count]
            self.received_bytes += count
            pipe.changed()

    def arrived_bytes(self):
        return self.received_bytes + len(self.incoming.data)

    def outflow(self):
        return Outflow(self.sent_bytes)

    def network_bytes(self):
        return self.sent_bytes, self.received_bytes

    def cut(self):
        """From now on nothing gets through, not even the news that an end has closed."""
        self.incoming.is_cut = self.outgoing.is_cut = True

    def close(self):
        for pipe in (self.incoming, self.outgoing):
            pipe.is_closed |= not pipe.is_cut
            pipe.changed()


def stream_pair(one="10.0.0.1", other="10.0.0.2", room=math.inf):
    there, back = Pipe(room), Pipe(room)
    return MemoryStream(back, there, one, other), MemoryStream(there, back, other, one)


class MemoryNetwork:
    def __init__(self, nodes):
        self.hosts = Hosts(tuple(Host(f"10.0.0.{node + 1}", 7460) for node in range(nodes)))
        self.dialled = []  # when, and which host
        self._listeners = {}

    def identity(self, node, timeout_s=10, hosts=None):
        async def connect(host):
            return await self.connect(self.hosts.nodes[node].name, host)

        return Identity(hosts or self.hosts, connect, node, timeout_s)

    async def connect(self, origin, host):
        await trio.lowlevel.checkpoint()
        self.dialled.append((trio.current_time(), host))
        if host not in self._listeners:
            raise ConnectionRefusedError(errno.ECONNREFUSED, "Connection refused")
        near, far = stream_pair(origin, host.name)
        self._listeners[host](far)
        return near

    def listening(self, node):
        host = self.hosts.nodes[node]

        async def listen(admit):
            async with trio.open_nursery() as nursery:
                self._listeners[host] = lambda stream: nursery.start_soon(admit, stream)
                try:
                    await trio.sleep_forever()
                finally:
                    del self._listeners[host]

        return listen

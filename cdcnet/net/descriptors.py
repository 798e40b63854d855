"""Pass a replica's descriptor from a daemon to a client on the same host.

The client then reads at the speed of the disk, whichever user it runs as. It gets a token over its
TLS link, and trades that for the descriptor on an abstract Unix socket, which is good once.
"""

import array
import logging
import os
import secrets
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress

import trio

from cdcnet.base.errors import CdcError
from cdcnet.base.limits import MAX_STRANGERS
from cdcnet.base.replica_files import Opened, ReplicaFile

OpenFile = Callable[[], Awaitable[ReplicaFile]]

_TOKEN_BYTES = 16
_MOST_TOKENS = 4096  # Beyond so many unused ones, the oldest is forgotten.
_PATIENCE_S = 2.0

log = logging.getLogger("cdcnet")


class DescriptorServer:
    def __init__(self) -> None:
        self._address = b"\0cdcnet-" + secrets.token_hex(_TOKEN_BYTES).encode()
        self._offers: dict[bytes, OpenFile] = {}

    def offer(self, open_file: OpenFile) -> tuple[bytes, bytes]:
        self._offers[token := secrets.token_bytes(_TOKEN_BYTES)] = open_file
        if len(self._offers) > _MOST_TOKENS:
            del self._offers[next(iter(self._offers))]
        return self._address, token

    async def run(self) -> None:
        """Any local user may connect, so only a few are served at once, and each for a moment."""
        places = trio.Semaphore(MAX_STRANGERS)

        async def serve(caller: trio.socket.SocketType) -> None:
            with caller, trio.move_on_after(_PATIENCE_S), suppress(OSError, CdcError):
                await self._trade(caller)
            places.release()

        async with trio.open_nursery() as nursery:
            try:
                with trio.socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
                    await listener.bind(self._address)
                    listener.listen()
                    while True:
                        await places.acquire()
                        nursery.start_soon(serve, (await listener.accept())[0])
            except OSError as error:
                log.warning("programs on this host will read over TCP: %s", error)

    async def _trade(self, caller: trio.socket.SocketType) -> None:
        if open_file := self._offers.pop(await caller.recv(_TOKEN_BYTES), None):
            with await open_file() as file:
                descriptor, is_compressed = file.opened
                rights = socket.SOL_SOCKET, socket.SCM_RIGHTS, array.array("i", [descriptor])
                await caller.sendmsg([bytes([is_compressed])], [rights])


async def receive_descriptor(address: bytes, token: bytes) -> Opened | None:
    """Returns None if that does not work, as from another network namespace."""
    with (
        suppress(OSError),
        trio.move_on_after(_PATIENCE_S),
        socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET | socket.SOCK_NONBLOCK) as daemon,
    ):
        daemon.connect(address)
        daemon.send(token)
        await trio.lowlevel.wait_readable(daemon)
        flag, descriptors, _, _ = socket.recv_fds(daemon, 1, 1)
        for descriptor in descriptors:
            os.set_inheritable(descriptor, False)
            return Opened(descriptor, flag == b"\1")
    return None

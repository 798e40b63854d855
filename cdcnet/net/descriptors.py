"""Pass open files from a daemon to a client on the same host.

The client then reads at the speed of the disk, whichever user it runs as. It gets a token over its
TLS link, and trades that for the descriptors on an abstract Unix socket, which is good once.
"""

import array
import logging
import os
import secrets
import socket
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress

import trio

from cdcnet.base.errors import CdcError
from cdcnet.base.limits import MAX_STRANGERS

OpenFiles = Callable[[], AbstractContextManager[Sequence[int]]]  # It may block.

_TOKEN_BYTES = 16
_MOST_TOKENS = 4096  # Beyond so many unused ones, the oldest is forgotten.
_PATIENCE_S = 2.0
_DESCRIPTORS_AT_ONCE = 250  # Linux takes up to 253.

log = logging.getLogger("cdcnet")


class DescriptorServer:
    def __init__(self) -> None:
        self._address = b"\0cdcnet-" + secrets.token_hex(_TOKEN_BYTES).encode()
        self._offers: dict[bytes, OpenFiles] = {}

    def offer(self, open_files: OpenFiles) -> tuple[bytes, bytes]:
        self._offers[token := secrets.token_bytes(_TOKEN_BYTES)] = open_files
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
        if open_files := self._offers.pop(await caller.recv(_TOKEN_BYTES), None):
            with ExitStack() as stack:
                # The thread is never abandoned, as its descriptors would then stay open.
                opened = await trio.to_thread.run_sync(stack.enter_context, open_files())
                for start in range(0, len(opened), _DESCRIPTORS_AT_ONCE):
                    some = array.array("i", opened[start : start + _DESCRIPTORS_AT_ONCE])
                    await caller.sendmsg([b"."], [(socket.SOL_SOCKET, socket.SCM_RIGHTS, some)])


async def receive_descriptors(address: bytes, token: bytes, count: int) -> list[int]:
    """Returns none unless all come, as they do not from another network namespace."""
    received: list[int] = []
    with ExitStack() as undo:
        with (
            suppress(OSError),
            trio.move_on_after(_PATIENCE_S),
            socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET | socket.SOCK_NONBLOCK) as daemon,
        ):
            daemon.connect(address)
            daemon.send(token)
            while len(received) < count:
                await trio.lowlevel.wait_readable(daemon)
                if not (some := socket.recv_fds(daemon, 1, _DESCRIPTORS_AT_ONCE)[1]):
                    break
                for descriptor in some:
                    undo.callback(os.close, descriptor)
                    os.set_inheritable(descriptor, False)
                received += some
        if len(received) != count:
            return []
        undo.pop_all()
    return received

"""A connection between two nodes, or a client and a node, on which either end can call the other.

Cancelling a call cancels its handler at the far end, and so does losing the link. Work therefore
never outlives the one who asked for it.
"""

import itertools
import logging
from collections import deque
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NoReturn, Self, TypeVar
from weakref import WeakValueDictionary

import trio

from cdcnet.base.errors import (
    CdcError,
    JobError,
    NodeLostError,
    ProtocolError,
    explain,
    first_error,
)
from cdcnet.net.stream import Stream
from cdcnet.proto import messages
from cdcnet.proto.framing import Frame, FrameDecoder, encode_frame
from cdcnet.proto.messages import Message

Reply = TypeVar("Reply", bound=Message)
Handler = Callable[["Link", Any], Awaitable[Message | None]]
Listener = Callable[[Any], object]

_BEATS_PER_TIMEOUT = 5
_MAX_OPEN_CALLS = 1024

log = logging.getLogger("cdcnet")


@dataclass(frozen=True)
class Service:
    """What one end answers. Handlers run as tasks; listeners get posts at once and in order."""

    label: str
    handlers: Mapping[type[Message], Handler] = field(default_factory=dict)
    listeners: Mapping[type[Message], Listener] = field(default_factory=dict)


@dataclass(slots=True)
class _Slot:
    """A frame on its way out, or a reply that is awaited."""

    frame: Frame | None = None
    done: trio.Event = field(default_factory=trio.Event)


@dataclass
class ByteCount:
    size: int = 0


async def receive_frame(stream: Stream, decoder: FrameDecoder) -> Frame:
    while True:
        space = decoder.space()
        await stream.receive_exactly(space)
        if frame := decoder.filled(len(space)):
            return frame


async def reply_of(
    work: Callable[[], Awaitable[Reply | None]], label: str, doing: str
) -> Reply | messages.Done | messages.Failure:
    """Every error becomes a reply here. `label` names this end."""
    try:
        with first_error():
            return await work() or messages.Done()
    except CdcError as error:
        return messages.Failure.of(error)
    except OSError as error:
        return messages.Failure.of(JobError(f"{label}: {explain(error)}"))
    except MemoryError:
        return messages.Failure.of(JobError(f"{label} ran out of memory; lower --memory"))
    except Exception as error:
        log.exception("%s failed", doing)
        return messages.Failure.of(JobError(f"a bug in cdcnet on {label}: {error!r}"))


def expect(reply: Message, expected: type[Reply], label: str) -> Reply:
    """Raise the error that a reply carries. `label` names its sender."""
    if isinstance(reply, messages.Failure):
        raise reply.error()
    if not isinstance(reply, expected):
        raise ProtocolError(f"{label} answered with an unexpected {type(reply).__name__}")
    return reply


class Link:
    def __init__(
        self, stream: Stream, node: int, label: str, beat_timeout_s: float, patience: int
    ) -> None:
        """Both ends beat several times in `beat_timeout_s`; this end waits `patience` of those."""
        self.stream = stream
        self.node = node
        self.label = label
        self.peer_run = ""  # changes when the peer restarts
        self.closed = trio.Event()
        self.timeout_s = beat_timeout_s
        self._beat_s = beat_timeout_s / _BEATS_PER_TIMEOUT
        self._allowed_misses = _BEATS_PER_TIMEOUT * patience
        self._why_closed = "the connection was closed"
        self._outbox: deque[_Slot] = deque()
        self._outbox_filled = trio.Event()
        self._call_numbers = itertools.count(1)
        self._awaited: dict[int, _Slot] = {}
        self._serving: dict[int, trio.CancelScope] = {}
        self._scope = trio.CancelScope()
        self._sent_by_attempt: WeakValueDictionary[str, ByteCount] = WeakValueDictionary()

    def count_sent(self, attempt: str) -> ByteCount:
        """It counts the frames of one attempt's bundles, for as long as the caller keeps it."""
        return self._sent_by_attempt.setdefault(attempt, ByteCount())

    def lost(self) -> NodeLostError:
        return NodeLostError(f"lost {self.label}: {self._why_closed}", self.node)

    async def watch(self) -> NoReturn:
        await self.closed.wait()
        raise self.lost()

    def close(self, why: str) -> None:
        if not self.closed.is_set():
            self._why_closed = why
            self.closed.set()
            self._scope.cancel()
            for slot in (*self._awaited.values(), *self._outbox):
                slot.frame = None
                slot.done.set()
            self._outbox.clear()

    def post(self, message: Message) -> None:
        """Queue a message that needs no answer. The caller bounds how many it queues."""
        self._enqueue(Frame(message))

    async def call(self, request: Message, expected: type[Reply]) -> Reply:
        if self.closed.is_set():
            raise self.lost()
        number = next(self._call_numbers)
        slot = self._awaited[number] = _Slot()
        self._enqueue(Frame(request, call=number))
        try:
            await slot.done.wait()
        finally:
            del self._awaited[number]
            if not slot.done.is_set():
                self.post(messages.Abandon(number))
        if slot.frame is None:
            raise self.lost()
        return expect(slot.frame.message, expected, self.label)

    async def run(self, service: Service) -> None:
        """Serve the link until it closes."""
        try:
            with self._scope:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._until_broken, self._write)
                    nursery.start_soon(self._until_broken, self._beat)
                    await self._until_broken(lambda: self._read(service, nursery))
        finally:
            self.close("the connection was closed")
            self.stream.close()

    async def _until_broken(self, loop: Callable[[], Awaitable[None]]) -> None:
        try:
            await loop()
        except OSError as error:
            self.close(explain(error).lower())
        except CdcError as error:
            self.close(str(error))
        except Exception as error:
            log.exception("the link to %s failed", self.label)
            self.close(f"a bug in cdcnet: {error!r}")

    def _enqueue(self, frame: Frame) -> _Slot:
        slot = _Slot(frame)
        if self.closed.is_set():
            slot.done.set()
        else:
            # The first may be half written.
            is_urgent = isinstance(frame.message, messages.Urgent)
            self._outbox.insert(1 if is_urgent else len(self._outbox), slot)
            self._outbox_filled.set()
        return slot

    async def _write(self) -> None:
        while True:
            await self._outbox_filled.wait()
            self._outbox_filled = trio.Event()
            while self._outbox:
                await self._write_next()

    async def _write_next(self) -> None:
        slot = self._outbox[0]
        if slot.frame is not None:
            message, sent_before = slot.frame.message, self.stream.sent_bytes
            await self.stream.send(*encode_frame(slot.frame))
            if isinstance(message, messages.Bundle | messages.Forward) and (
                count := self._sent_by_attempt.get(message.attempt)
            ):
                count.size += self.stream.sent_bytes - sent_before
        slot.done.set()
        if self._outbox:
            self._outbox.popleft()

    async def _beat(self) -> None:
        # Misses are counted, not timed, so that a process that was paused does not blame its peers.
        misses, heard, said = 0, 0, 0
        while misses < self._allowed_misses:
            # On a grid, so that a node wakes once for all its links.
            beat = round(trio.current_time() / self._beat_s) + 1
            await trio.sleep_until(beat * self._beat_s)
            if self.stream.sent_bytes == said and not self._outbox:
                # Not awaited: a peer that does not read would stop the count of its misses.
                self.post(messages.Heartbeat())
            said = self.stream.sent_bytes
            arrived = self.stream.arrived_bytes()
            misses, heard = misses + 1 if arrived == heard else 0, arrived
        self.close(f"no sign of life for {misses * self._beat_s:.3g} s")

    async def _read(self, service: Service, nursery: trio.Nursery) -> None:
        decoder = FrameDecoder()
        while True:
            self._dispatch(await receive_frame(self.stream, decoder), service, nursery)

    def _dispatch(self, frame: Frame, service: Service, nursery: trio.Nursery) -> None:
        message = frame.message
        if frame.answers:
            if slot := self._awaited.get(frame.answers):
                slot.frame = frame
                slot.done.set()
        elif frame.call:
            if len(self._serving) >= _MAX_OPEN_CALLS or frame.call in self._serving:
                raise ProtocolError("the peer has too many calls open, or repeated one")
            self._serving[frame.call] = trio.CancelScope()
            nursery.start_soon(self._answer, frame.call, message, service)
        elif isinstance(message, messages.Abandon):
            if scope := self._serving.get(message.call):
                scope.cancel()
        elif listener := service.listeners.get(type(message)):
            listener(message)
        elif not isinstance(message, messages.Heartbeat):
            raise ProtocolError(f"the peer sent an unexpected {type(message).__name__}")

    async def _answer(self, call: int, request: Message, service: Service) -> None:
        try:
            with self._serving[call]:
                self._enqueue(Frame(await self._handle(request, service), answers=call))
        finally:
            del self._serving[call]

    async def _handle(self, request: Message, service: Service) -> Message:
        name, handler = type(request).__name__, service.handlers.get(type(request))
        if handler is None:
            return messages.Failure.of(ProtocolError(f"{service.label} does not serve {name}"))
        return await reply_of(partial(handler, self, request), service.label, name)


class Posts:
    """Messages on their way over several links at once, which takes no task for each.

    What has not been written when its block ends is dropped.
    """

    def __init__(self) -> None:
        self._queued: deque[tuple[Link, _Slot]] = deque()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for _, slot in self._queued:
            slot.frame = None

    def add(self, link: Link, message: Message) -> None:
        self._queued.append((link, link._enqueue(Frame(message))))

    async def written(self) -> None:
        """Wait until the kernel has them all."""
        await trio.lowlevel.checkpoint_if_cancelled()
        while self._queued:
            link, slot = self._queued[0]
            if not slot.done.is_set():
                await slot.done.wait()
            if link.closed.is_set():
                raise link.lost()
            self._queued.popleft()

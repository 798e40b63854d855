"""A connection between two nodes, or a client and a node, on which either end can call the other.

Cancelling a call cancels its handler at the far end, and so does losing the link. Work therefore
never outlives the one who asked for it.
"""

import itertools
import logging
from collections import deque
from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NoReturn, Self, TypeVar, cast
from weakref import WeakValueDictionary

import trio

from cdcnet.base.errors import (
    CdcError,
    JobError,
    NodeLostError,
    ProtocolError,
    explain,
    first_error,
    from_os,
)
from cdcnet.model.requests import Failure
from cdcnet.net.stream import Stream
from cdcnet.proto import services
from cdcnet.proto.calls import Method, checked, failure_frame
from cdcnet.proto.framing import Frame, FrameDecoder, encode_frame
from cdcnet.proto.services import METHODS

Result = TypeVar("Result")

_BEATS_PER_TIMEOUT = 5
_MAX_OPEN_CALLS = 1024
_HEARTBEAT, _ABANDON = "heartbeat", "abandon"
_BUNDLES = ("bundle", "forward")  # Their first argument is their attempt.

log = logging.getLogger("cdcnet")


_CALLER: ContextVar["Link"] = ContextVar("caller")


def caller() -> "Link":
    """The link on which the call came that this task serves."""
    return _CALLER.get()


class Stub:
    """A service at another end. Each of its methods hands its frame to `send`."""

    def __init__(self, send: Callable[[Method, Frame], Any]) -> None:
        self._send = send

    def __getattr__(self, name: str) -> Callable[..., Any]:
        method = METHODS[name]
        return lambda *arguments, **named: self._send(method, method.request(*arguments, **named))


class Served:
    """What one end answers. Each of its parts implements some services."""

    def __init__(self, label: str, *parts: object) -> None:
        self._label = label
        self._handlers = {
            name: getattr(part, name)
            for part in parts
            for name, method in METHODS.items()
            if method.service in type(part).__mro__
        }

    def hear(self, frame: Frame) -> None:
        """Posts are heard at once, and in order."""
        if not (frame.name in self._handlers and METHODS[frame.name].is_post):
            raise ProtocolError(f"the peer sent an unexpected {frame.name!r:.60}")
        self._handlers[frame.name](*METHODS[frame.name].arguments_in(frame))

    async def answer(self, frame: Frame) -> Frame:
        async def handle() -> Frame:
            if frame.name not in self._handlers or (method := METHODS[frame.name]).is_post:
                raise ProtocolError(f"{self._label} does not serve {frame.name!r:.60}")
            return method.reply(await self._handlers[frame.name](*method.arguments_in(frame)))

        reply = await outcome_of(handle, self._label, frame.name)
        return failure_frame(reply) if isinstance(reply, Failure) else reply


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


async def outcome_of(
    work: Callable[[], Awaitable[Result]], label: str, doing: str
) -> Result | Failure:
    """Every error becomes a value here. `label` names this end."""
    try:
        with first_error():
            return await work()
    except CdcError as error:
        return Failure.of(error)
    except OSError as error:
        return Failure.of(from_os(error, JobError).at(label))
    except MemoryError:
        return Failure.of(JobError(f"{label} ran out of memory", "lower --memory"))
    except Exception as error:
        log.exception("%s failed", doing)
        return Failure.of(JobError(f"a bug in cdcnet on {label}: {error!r}"))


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

    @property
    def master(self) -> services.Master:
        return cast(services.Master, Stub(self._send))

    @property
    def worker(self) -> services.Worker:
        """A post waits in a queue, so its caller bounds how many it makes."""
        return cast(services.Worker, Stub(self._send))

    def _send(self, method: Method, frame: Frame) -> Awaitable[Any] | None:
        if method.is_post:
            self._enqueue(frame)
            return None
        return self._call(method, frame)

    async def _call(self, method: Method, request: Frame) -> Any:
        if self.closed.is_set():
            raise self.lost()
        number = next(self._call_numbers)
        slot = self._awaited[number] = _Slot()
        self._enqueue(request._replace(call=number), method.is_urgent)
        try:
            await slot.done.wait()
        finally:
            del self._awaited[number]
            if not slot.done.is_set():
                self._enqueue(Frame(_ABANDON, number))
        if slot.frame is None:
            raise self.lost()
        return method.result_in(slot.frame)

    async def run(self, served: Served) -> None:
        """Serve the link until it closes."""
        try:
            with self._scope:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._until_broken, self._write)
                    nursery.start_soon(self._until_broken, self._beat)
                    await self._until_broken(lambda: self._read(served, nursery))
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

    def _enqueue(self, frame: Frame, is_urgent: bool = False) -> _Slot:
        slot = _Slot(frame)
        if self.closed.is_set():
            slot.done.set()
        else:
            # The first may be half written.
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
        if (frame := slot.frame) is not None:
            sent_before = self.stream.sent_bytes
            await self.stream.send(*encode_frame(frame))
            if frame.name in _BUNDLES and (count := self._sent_by_attempt.get(frame.content[0])):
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
                self._enqueue(Frame(_HEARTBEAT))
            said = self.stream.sent_bytes
            arrived = self.stream.arrived_bytes()
            misses, heard = misses + 1 if arrived == heard else 0, arrived
        self.close(f"no sign of life for {misses * self._beat_s:.3g} s")

    async def _read(self, served: Served, nursery: trio.Nursery) -> None:
        _CALLER.set(self)
        decoder = FrameDecoder()
        while True:
            self._dispatch(await receive_frame(self.stream, decoder), served, nursery)

    def _dispatch(self, frame: Frame, served: Served, nursery: trio.Nursery) -> None:
        if frame.answers:
            if slot := self._awaited.get(frame.answers):
                slot.frame = frame
                slot.done.set()
        elif frame.call:
            if len(self._serving) >= _MAX_OPEN_CALLS or frame.call in self._serving:
                raise ProtocolError("the peer has too many calls open, or repeated one")
            self._serving[frame.call] = trio.CancelScope()
            nursery.start_soon(self._answer, frame, served)
        elif frame.name == _ABANDON:
            if scope := self._serving.get(checked(frame.content, int)):
                scope.cancel()
        elif frame.name != _HEARTBEAT:
            served.hear(frame)

    async def _answer(self, request: Frame, served: Served) -> None:
        is_urgent = request.name in METHODS and METHODS[request.name].is_urgent
        try:
            with self._serving[request.call]:
                reply = await served.answer(request)
                self._enqueue(reply._replace(answers=request.call), is_urgent)
        finally:
            del self._serving[request.call]


class Posts:
    """Posts on their way over several links at once, which takes no task for each.

    What has not been written when its block ends is dropped.
    """

    def __init__(self) -> None:
        self._queued: deque[tuple[Link, _Slot]] = deque()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for _, slot in self._queued:
            slot.frame = None

    def to(self, link: Link) -> services.Worker:
        def send(method: Method, frame: Frame) -> None:
            self._queued.append((link, link._enqueue(frame)))

        return cast(services.Worker, Stub(send))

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

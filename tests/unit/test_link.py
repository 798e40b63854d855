"""A link alone: on memory streams, under a clock that jumps to the next wake-up."""

import errno
import zlib

import msgpack
import pytest
import trio
from trio.testing import wait_all_tasks_blocked

from cdcnet.base.errors import BadRecordError, InputError, JobError, NodeLostError, ProtocolError
from cdcnet.base.limits import MAX_HEADER_BYTES
from cdcnet.model.job import Packed
from cdcnet.net.link import Link, Posts, Served, caller
from cdcnet.proto import services
from cdcnet.proto.framing import Frame, encode_frame
from cdcnet.proto.messages import Chunk

from memory import stream_pair

TIMEOUT_S = 10


def serving(**handlers):
    methods = {name: staticmethod(handler) for name, handler in handlers.items()}
    return Served("worker 2", type("Handlers", (services.Worker,), methods)())


def bundle(worker, size=0):
    worker.bundle("0123456789ab-1", 0, memoryview(bytes(size)))


@pytest.fixture
def connect(nursery):
    """Returns both ends. The far one serves what it is given."""

    def connect(patience=1, **handlers):
        streams = stream_pair()
        near = Link(streams[0], 2, "worker 2", TIMEOUT_S, patience)
        far = Link(streams[1], 1, "worker 1", TIMEOUT_S, patience)
        nursery.start_soon(near.run, Served("worker 1"))
        nursery.start_soon(far.run, serving(**handlers))
        return near, far

    return connect


class Endless:
    """A handler that never answers."""

    running = 0

    async def __call__(self, body):
        self.running += 1
        try:
            await trio.sleep_forever()
        finally:
            self.running -= 1


async def test_replies_find_their_calls_in_any_order(connect, autojump_clock):
    async def echo_late(folder, number, offset, length, *_):
        await trio.sleep(length)
        return Chunk(False, memoryview(bytes([number] * length)))

    near, _ = connect(read=echo_late)
    replies = []

    async def call(body):
        reply = await near.worker.read("0123456789ab-1", body[0], 0, len(body), "none", None)
        replies.append((body, bytes(reply.body)))

    async with trio.open_nursery() as nursery:
        for body in (b"ccc", b"a", b"bb"):
            nursery.start_soon(call, body)
    assert replies == [(b"a", b"a"), (b"bb", b"bb"), (b"ccc", b"ccc")]


async def test_a_handler_can_call_back(connect, autojump_clock):
    async def ask_back(source):
        with pytest.raises(ProtocolError, match="worker 1 does not serve 'cancel'"):
            await caller().master.cancel("x")
        return "none"

    assert await connect(objection=ask_back)[0].worker.objection(Packed("x", b"")) == "none"


@pytest.mark.parametrize(
    ("raised", "expected", "message"),
    [
        (InputError("no such thing", "name one"), InputError, "^no such thing; name one$"),
        (BadRecordError("bad row", 7), BadRecordError, "^bad row$"),
        (OSError(errno.ENOSPC, "No space"), JobError, "^worker 2: No space; free some"),
        (MemoryError(), JobError, "worker 2 ran out of memory"),
        (ExceptionGroup("", [InputError("first"), KeyError()]), InputError, "^first$"),
        (KeyError("oops"), JobError, "a bug in cdcnet on worker 2: KeyError"),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, Exception) else "",
)
async def test_a_handlers_error_reaches_the_caller_and_the_link_lives(
    connect, raised, expected, message, autojump_clock
):
    async def fail(body):
        raise raised

    near, _ = connect(ping=fail)
    for _ in range(2):
        with pytest.raises(expected, match=message) as caught:
            await near.worker.ping()
    assert getattr(caught.value, "offset", None) == getattr(raised, "offset", None)
    assert caught.value.remedy == getattr(raised, "remedy", caught.value.remedy)


async def test_a_reply_of_another_type_is_refused(connect, autojump_clock):
    async def answer(body):
        return True

    with pytest.raises(ProtocolError, match="Expected `null`, got `bool`"):
        await connect(ping=answer)[0].worker.ping()


async def test_cancelling_a_call_cancels_its_handler(connect, autojump_clock):
    handler = Endless()
    near, _ = connect(ping=handler)
    with trio.move_on_after(1) as scope:
        await near.worker.ping()
    assert scope.cancelled_caught and handler.running == 1
    await wait_all_tasks_blocked()
    assert handler.running == 0 and not near.closed.is_set()


async def test_losing_the_link_fails_the_call_and_cancels_its_handler(
    connect, nursery, autojump_clock
):
    handler = Endless()
    near, far = connect(ping=handler)

    async def hang_up():
        await wait_all_tasks_blocked()
        assert handler.running == 1
        far.close("done")

    nursery.start_soon(hang_up)
    with pytest.raises(NodeLostError, match="lost worker 2: the connection was closed") as caught:
        await near.worker.ping()
    assert (caught.value.node, handler.running) == (2, 0)
    posts = Posts()
    bundle(posts.to(near))
    for use in (near.watch, near.worker.ping, posts.written):
        with pytest.raises(NodeLostError):
            await use()


async def test_posts_are_heard_in_order(connect, autojump_clock):
    heard = []
    near, _ = connect(refuse=heard.append)
    for job in "abc":
        near.worker.refuse(job)
    await wait_all_tasks_blocked()
    assert heard == ["a", "b", "c"]


async def test_a_post_that_no_one_listens_for_closes_the_link(connect, autojump_clock):
    near, far = connect()
    near.master.end_turn("0123456789ab-1")
    with pytest.raises(NodeLostError, match="unexpected 'end_turn'"):
        await far.watch()


async def test_too_many_open_calls_close_the_link(connect, autojump_clock):
    near, far = connect(ping=Endless())

    async def call():
        with pytest.raises(NodeLostError):
            await near.worker.ping()

    async with trio.open_nursery() as nursery:
        for _ in range(1024):
            nursery.start_soon(call)
        await wait_all_tasks_blocked()
        assert not far.closed.is_set()
        nursery.start_soon(call)
    assert "too many calls" in str(far.lost())


async def test_heartbeats_keep_an_idle_link_open(connect, autojump_clock):
    near, far = connect()
    await trio.sleep(100 * TIMEOUT_S)
    assert not (near.closed.is_set() or far.closed.is_set())


@pytest.mark.parametrize("patience", [1, 3])
async def test_silence_is_noticed_within_the_timeout_and_a_fifth(connect, patience, autojump_clock):
    near, _ = connect(patience=patience)
    await trio.sleep(7)
    near.stream.cut()
    with pytest.raises(NodeLostError, match=f"no sign of life for {patience * TIMEOUT_S} s"):
        await near.watch()
    assert patience - 0.2 <= (trio.current_time() - 7) / TIMEOUT_S <= patience + 0.2


async def test_an_end_that_was_paused_does_not_blame_its_peer(connect, autojump_clock):
    near, far = connect()
    await trio.sleep(1)
    autojump_clock.jump(50 * TIMEOUT_S)
    await trio.sleep(TIMEOUT_S)
    assert not (near.closed.is_set() or far.closed.is_set())


async def test_a_send_waits_for_a_peer_that_does_not_read(nursery, autojump_clock):
    near_stream, far_stream = stream_pair(room=1000)
    near = Link(near_stream, 2, "worker 2", TIMEOUT_S, 1)
    nursery.start_soon(near.run, Served("worker 1"))
    heard = []

    async def read_late():
        await trio.sleep(5)
        far = Link(far_stream, 1, "worker 1", TIMEOUT_S, 1)
        await far.run(serving(bundle=lambda *sent: heard.append(len(sent[-1]))))

    nursery.start_soon(read_late)
    with Posts() as posts:
        bundle(posts.to(near), 5000)
        await posts.written()
    assert trio.current_time() == 5
    await wait_all_tasks_blocked()
    assert heard == [5000]


async def test_posts_that_are_given_up_are_not_sent(nursery, autojump_clock):
    near_stream, far_stream = stream_pair(room=1000)
    near, heard = Link(near_stream, 2, "worker 2", TIMEOUT_S, 1), []
    nursery.start_soon(near.run, Served("worker 1"))
    with trio.move_on_after(1), Posts() as posts:
        for size in (5000, 6000, 7000):
            bundle(posts.to(near), size)
        await posts.written()
    far = Link(far_stream, 1, "worker 1", TIMEOUT_S, 1)
    nursery.start_soon(far.run, serving(bundle=lambda *sent: heard.append(len(sent[-1]))))
    await wait_all_tasks_blocked()
    assert heard == [5000], "only the one that was half written"


async def test_posts_on_a_link_that_is_lost_raise_that(nursery, autojump_clock):
    near = Link(stream_pair(room=0)[0], 2, "worker 2", TIMEOUT_S, 1)
    nursery.start_soon(near.run, Served("worker 1"))
    with pytest.raises(NodeLostError, match="no sign of life"), Posts() as posts:
        bundle(posts.to(near))
        await posts.written()


async def test_a_peer_that_neither_reads_nor_writes_is_given_up(nursery, autojump_clock):
    near = Link(stream_pair(room=0)[0], -1, "the client", TIMEOUT_S, 1)
    nursery.start_soon(near.run, Served("the master"))
    with trio.fail_after(2 * TIMEOUT_S), pytest.raises(NodeLostError, match="no sign of life"):
        await near.watch()


def test_no_two_services_name_a_call_alike():
    """The later one would silently take the other's place on the wire."""
    protocols = {*services.Master.__mro__, *services.Worker.__mro__, services.Client}
    names = [name for one in protocols for name in vars(one) if not name.startswith("_")]
    assert sorted(names) == sorted(services.METHODS)


def test_a_long_header_travels_deflated_and_expands_only_up_to_the_limit():
    frame = Frame("a", ["the same words"] * 10_000)
    header = encode_frame(frame)[0][14:]
    assert len(header) < 2000 and Frame.of_header(header) == frame
    bomb = zlib.compress(msgpack.packb(["a", bytes(MAX_HEADER_BYTES), 0, 0]), 1)
    for malformed in (bomb, header[: len(header) // 2], b"x" * 20):
        with pytest.raises(ProtocolError, match="malformed"):
            Frame.of_header(malformed)

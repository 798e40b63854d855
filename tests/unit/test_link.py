"""A link alone: on memory streams, under a clock that jumps to the next wake-up."""

import errno

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

from cdcnet.base.errors import BadRecordError, InputError, JobError, NodeLostError, ProtocolError
from cdcnet.net.link import Link, Posts, Service
from cdcnet.proto.messages import Answer, Cancel, Chunk, Done, Ping

from memory import stream_pair

TIMEOUT_S = 10


@pytest.fixture
def connect(nursery):
    """Returns both ends. The far one serves what it is given."""

    def connect(handlers=None, listeners=None, patience=1):
        streams = stream_pair()
        near = Link(streams[0], 2, "worker 2", TIMEOUT_S, patience)
        far = Link(streams[1], 1, "worker 1", TIMEOUT_S, patience)
        nursery.start_soon(near.run, Service("worker 1"))
        nursery.start_soon(far.run, Service("worker 2", handlers or {}, listeners or {}))
        return near, far

    return connect


class Endless:
    """A handler that never answers."""

    running = 0

    async def __call__(self, link, request):
        self.running += 1
        try:
            await trio.sleep_forever()
        finally:
            self.running -= 1


async def test_replies_find_their_calls_in_any_order(connect, autojump_clock):
    async def echo_late(link, request):
        await trio.sleep(len(request.body))
        return Chunk(body=request.body)

    near, _ = connect({Ping: echo_late})
    replies = []

    async def call(body):
        reply = await near.call(Ping(body=memoryview(body)), Chunk)
        replies.append((body, bytes(reply.body)))

    async with trio.open_nursery() as nursery:
        for body in (b"ccc", b"a", b"bb"):
            nursery.start_soon(call, body)
    assert replies == [(b"a", b"a"), (b"bb", b"bb"), (b"ccc", b"ccc")]


async def test_a_handler_can_call_back(connect, autojump_clock):
    async def ask_back(link, request):
        with pytest.raises(ProtocolError, match="worker 1 does not serve Cancel"):
            await link.call(Cancel("x"), Done)
        return Answer(True)

    assert await connect({Ping: ask_back})[0].call(Ping(), Answer) == Answer(True)


@pytest.mark.parametrize(
    ("raised", "expected", "message"),
    [
        (InputError("no such thing"), InputError, "^no such thing$"),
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
    async def fail(link, request):
        raise raised

    near, _ = connect({Ping: fail})
    for _ in range(2):
        with pytest.raises(expected, match=message) as caught:
            await near.call(Ping(), Done)
    assert getattr(caught.value, "offset", None) == getattr(raised, "offset", None)


async def test_a_reply_of_another_type_is_refused(connect, autojump_clock):
    async def answer(link, request):
        return Answer(True)

    with pytest.raises(ProtocolError, match="worker 2 answered with an unexpected Answer"):
        await connect({Ping: answer})[0].call(Ping(), Done)


async def test_cancelling_a_call_cancels_its_handler(connect, autojump_clock):
    handler = Endless()
    near, _ = connect({Ping: handler})
    with trio.move_on_after(1) as scope:
        await near.call(Ping(), Done)
    assert scope.cancelled_caught and handler.running == 1
    await wait_all_tasks_blocked()
    assert handler.running == 0 and not near.closed.is_set()


async def test_losing_the_link_fails_the_call_and_cancels_its_handler(
    connect, nursery, autojump_clock
):
    handler = Endless()
    near, far = connect({Ping: handler})

    async def hang_up():
        await wait_all_tasks_blocked()
        assert handler.running == 1
        far.close("done")

    nursery.start_soon(hang_up)
    with pytest.raises(NodeLostError, match="lost worker 2: the connection was closed") as caught:
        await near.call(Ping(), Done)
    assert (caught.value.node, handler.running) == (2, 0)
    posts = Posts()
    posts.add(near, Ping())
    for use in (near.watch, lambda: near.call(Ping(), Done), posts.written):
        with pytest.raises(NodeLostError):
            await use()


async def test_posts_are_heard_in_order(connect, autojump_clock):
    heard = []
    near, _ = connect(listeners={Cancel: lambda message: heard.append(message.job)})
    for job in "abc":
        near.post(Cancel(job))
    await wait_all_tasks_blocked()
    assert heard == ["a", "b", "c"]


async def test_a_post_that_no_one_listens_for_closes_the_link(connect, autojump_clock):
    near, far = connect()
    near.post(Cancel("x"))
    with pytest.raises(NodeLostError, match="unexpected Cancel"):
        await far.watch()


async def test_too_many_open_calls_close_the_link(connect, autojump_clock):
    near, far = connect({Ping: Endless()})

    async def call():
        with pytest.raises(NodeLostError):
            await near.call(Ping(), Done)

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
    nursery.start_soon(near.run, Service("worker 1"))
    heard = []

    async def read_late():
        await trio.sleep(5)
        far = Link(far_stream, 1, "worker 1", TIMEOUT_S, 1)
        await far.run(Service("worker 2", listeners={Ping: heard.append}))

    nursery.start_soon(read_late)
    with Posts() as posts:
        posts.add(near, Ping(body=memoryview(bytes(5000))))
        await posts.written()
    assert trio.current_time() == 5
    await wait_all_tasks_blocked()
    assert [len(ping.body) for ping in heard] == [5000]


async def test_posts_that_are_given_up_are_not_sent(nursery, autojump_clock):
    near_stream, far_stream = stream_pair(room=1000)
    near, heard = Link(near_stream, 2, "worker 2", TIMEOUT_S, 1), []
    nursery.start_soon(near.run, Service("worker 1"))
    with trio.move_on_after(1), Posts() as posts:
        for size in (5000, 6000, 7000):
            posts.add(near, Ping(body=memoryview(bytes(size))))
        await posts.written()
    far = Link(far_stream, 1, "worker 1", TIMEOUT_S, 1)
    nursery.start_soon(far.run, Service("worker 2", listeners={Ping: heard.append}))
    await wait_all_tasks_blocked()
    assert [len(ping.body) for ping in heard] == [5000], "only the one that was half written"


async def test_posts_on_a_link_that_is_lost_raise_that(nursery, autojump_clock):
    near = Link(stream_pair(room=0)[0], 2, "worker 2", TIMEOUT_S, 1)
    nursery.start_soon(near.run, Service("worker 1"))
    with pytest.raises(NodeLostError, match="no sign of life"), Posts() as posts:
        posts.add(near, Ping())
        await posts.written()


async def test_a_peer_that_neither_reads_nor_writes_is_given_up(nursery, autojump_clock):
    near = Link(stream_pair(room=0)[0], -1, "the client", TIMEOUT_S, 1)
    nursery.start_soon(near.run, Service("the master"))
    with trio.fail_after(2 * TIMEOUT_S), pytest.raises(NodeLostError, match="no sign of life"):
        await near.watch()

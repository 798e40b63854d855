"""From a connection to a link: mutual TLS, then a greeting that both ends check."""

import random
import secrets
import ssl
from dataclasses import dataclass, field
from pathlib import Path

import trio

from cdcnet.base.errors import CdcError, NodeLostError, ProtocolError, explain
from cdcnet.base.limits import HANDSHAKE_TIMEOUT_S
from cdcnet.model.fields import CLIENT
from cdcnet.net.hosts import MASTER, Hosts
from cdcnet.net.link import Link, receive_frame
from cdcnet.net.stream import Connector, Stream
from cdcnet.proto.calls import checked
from cdcnet.proto.framing import Frame, FrameDecoder, encode_frame
from cdcnet.proto.messages import Hello

# Links that carry bulk data can stall behind congestion, and a client may be paused for a moment.
_SLOW_PATIENCE = 3
_CROWDED_PAUSES_S = (0.1, 0.4, 1.0, 2.0)


@dataclass(frozen=True)
class Identity:
    hosts: Hosts
    connect: Connector  # it has the cluster key
    node: int = CLIENT
    timeout_s: float = 3600  # the shorter of the two ends' counts, so a client takes the daemon's
    run: str = field(default_factory=lambda: secrets.token_hex(6))  # tells its starts apart
    master_may_restart: bool = False  # Daemons that a client has started are never restarted.
    files: tuple[Path, Path] | None = None  # Another process connects by this hosts list and key.


async def dial(me: Identity, node: int) -> Link:
    try:
        with trio.fail_after(HANDSHAKE_TIMEOUT_S):
            return await _connect_and_greet(me, node)
    except trio.TooSlowError:
        why = f"no answer in {HANDSHAKE_TIMEOUT_S:.0f} s; check the host and its firewall"
    except CdcError as error:
        why = str(error)
    except OSError as error:
        # trio wraps the errors of all the addresses that it tried.
        causes = getattr(error.__cause__, "exceptions", [error])
        why = f"{explain(causes[0]).lower()}; check that cdcnetd runs there"
    raise NodeLostError(f"cannot reach {me.hosts.label(node)}: {why}", node)


async def _connect_and_greet(me: Identity, node: int) -> Link:
    """A daemon that too many dial at once drops some handshakes, so a client tries again."""
    for most_pause_s in _CROWDED_PAUSES_S if me.node == CLIENT else ():
        stream = await me.connect(me.hosts.nodes[node])
        try:
            return await _greet(me, stream, node)
        except (ConnectionResetError, BrokenPipeError):
            await trio.sleep(random.uniform(0, most_pause_s))
    return await _greet(me, await me.connect(me.hosts.nodes[node]), node)


async def accept(me: Identity, stream: Stream) -> Link:
    try:
        with trio.fail_after(HANDSHAKE_TIMEOUT_S):
            return await _greet(me, stream, None)
    except trio.TooSlowError:
        raise ProtocolError("it did not finish its handshake in time") from None
    except OSError as error:
        raise ProtocolError(explain(error).lower()) from None


async def _greet(me: Identity, stream: Stream, dialled: int | None) -> Link:
    try:
        await stream.handshake()
        own = Hello(me.node, me.hosts.digest, me.timeout_s, me.run)
        await stream.send(*encode_frame(Frame("hello", own)))
        hello = checked((await receive_frame(stream, FrameDecoder())).content, Hello)
        return _link(me, stream, hello, dialled)
    except BaseException as error:
        stream.close()
        if not isinstance(error, ssl.SSLError):
            raise
        if isinstance(error, ssl.SSLCertVerificationError) or "ALERT" in (error.reason or ""):
            raise ProtocolError(
                "it has another cluster key", "copy one key to every host"
            ) from None
        raise ProtocolError("it does not speak cdcnet's TLS", "check the port") from None


def _link(me: Identity, stream: Stream, hello: Hello, dialled: int | None) -> Link:
    if hello.hosts != me.hosts.digest:
        raise ProtocolError("it has another hosts list", "copy one hosts.txt to every host")
    callers = (CLIENT, *range(me.node + 1, len(me.hosts.nodes)))
    if hello.node not in (callers if dialled is None else (dialled,)):
        raise ProtocolError(f"it says that it is node {hello.node}", "check its --node")
    label = "the client" if hello.node == CLIENT else me.hosts.label(hello.node)
    timeout_s = min(me.timeout_s, hello.timeout_s)
    if not {MASTER, CLIENT} & {me.node, hello.node}:  # Both ends are patient, so both beat less.
        timeout_s *= _SLOW_PATIENCE
    patience = _SLOW_PATIENCE if hello.node == CLIENT else 1
    link = Link(stream, hello.node, label, timeout_s, patience)
    link.peer_run = hello.run
    return link

"""Have files sent once to several workers, by a transport that can do that."""

import secrets
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import asynccontextmanager, suppress
from itertools import chain

import numpy as np

from cdcnet.base.arrays import Flags, Ints
from cdcnet.base.errors import CdcError, MulticastError, NodeLostError
from cdcnet.base.tasks import gather
from cdcnet.daemon.master.queue.workers import JobWorkers
from cdcnet.model.dataset import Sending
from cdcnet.net import transports
from cdcnet.net.ranges import CHUNK_BYTES, resumable_chunk_bytes
from cdcnet.net.transports.distribution import pack_receivers
from cdcnet.proto import messages
from cdcnet.proto.datagrams import KEY_BYTES

_MAX_DATAGRAM_MTU = 9000
_ETHERNET_MTU = 1500


def new_multicast_session(workers: JobWorkers, sending: Sending) -> messages.MulticastSession:
    """Its key is new, so no nonce is ever used twice."""
    mtus = (
        workers.members[node].multicast_mtu or workers.facts[node].mtu for node in workers.nodes
    )
    mtu = min(_MAX_DATAGRAM_MTU, *mtus, *(workers.facts[node].mtu for node in workers.nodes))
    key = secrets.token_bytes(KEY_BYTES)
    return messages.MulticastSession(key, mtu, sending.multicast_ttl, sending.multicast_rate)


async def probe_mtu(workers: JobWorkers, sending: Sending, has_failed: bool = False) -> bool:
    """Find how large a packet gets through. Returns whether that is less than was thought.

    Jumbo packets are tried before their first use, and the usual ones only after a failure.
    """
    nodes, assumed = workers.nodes, new_multicast_session(workers, sending).mtu
    is_known = all(workers.members[n].multicast_mtu or workers.facts[n].loopback for n in nodes)
    if not has_failed and (is_known or assumed <= _ETHERNET_MTU):
        return False

    async def sizes_from(sender: int) -> list[int]:
        session = new_multicast_session(workers, sending)
        with suppress(MulticastError, NodeLostError):  # The job finds that too, and says why.
            replies = await workers.ask(lambda node: workers[node].multicast_mtu(session, sender))
            return list(replies.values())
        return []

    sizes = list(chain(*await gather(sizes_from, sorted({nodes[0], nodes[-1]}))))
    if not (sizes and all(sizes)):
        return False
    for node in nodes:
        workers.members[node].multicast_mtu = min(sizes)
    if min(sizes) < assumed:
        workers.note(
            f"the network drops large multicast packets, so they have {min(sizes):,} bytes"
        )
    return min(sizes) < assumed


async def new_distribution(
    workers: JobWorkers,
    sending: Sending,
    folder: str,
    nodes: Sequence[int],
    senders: Ints,
    receivers: Flags,
    put_bytes: int | None,
    skipped: list[int],
) -> messages.Distribution:
    """A put gives about how many bytes its files will take, as it sends them in smaller pieces."""
    needs_session = transports.find(sending.transport).needs_ip_multicast
    if needs_session:
        await probe_mtu(workers, sending)
    session = new_multicast_session(workers, sending) if needs_session else None
    flows = len(set(senders.tolist())) if session else len(nodes)
    piece_bytes = CHUNK_BYTES if put_bytes is None else resumable_chunk_bytes(put_bytes // flows)
    return messages.Distribution(
        folder,
        sending.transport,
        list(nodes),
        senders.tolist(),
        pack_receivers(receivers),
        session,
        piece_bytes,
        skipped,
    )


@asynccontextmanager
async def receiving(workers: JobWorkers, order: messages.Distribution) -> AsyncIterator[None]:
    """The workers take the distribution's files within this block."""

    async def close(node: int) -> None:
        with suppress(CdcError):  # The next step finds a lost worker too.
            await workers[node].close_distribution(order.folder)

    try:
        await workers.ask(lambda node: workers[node].open_distribution(order), order.nodes)
        yield
    except CdcError:
        await gather(close, order.nodes)
        raise
    await gather(close, order.nodes)


def arrived(nodes: Sequence[int], receivers: Flags, missed: Iterable[messages.Missed]) -> Flags:
    """By file and node, it marks the copies that were made."""
    made = receivers.copy()
    for one in missed:
        made[np.array(one.files, np.int64), nodes.index(one.node)] = False
    return made

"""IP multicast: each message crosses the network once. The protocol is in proto/multicast.py."""

import time
from collections import defaultdict
from functools import partial

import numpy as np
import trio

from cdcnet.base import limits
from cdcnet.base.arrays import Flags
from cdcnet.base.errors import MulticastError
from cdcnet.model.design import NOBODY
from cdcnet.net.interface import outward
from cdcnet.net.stream import Outflow, is_local
from cdcnet.net.transports.base import Sending, Transport, TransportContext
from cdcnet.net.transports.channel import IP_UDP_BYTES, REMEDY, Channel, open_socket, until
from cdcnet.net.transports.multicast_files import MulticastDistributor
from cdcnet.net.transports.traits import TCP_GOODPUT, Traits
from cdcnet.proto.bundles import Batch
from cdcnet.proto.datagrams import FRAGMENT_OVERHEAD_BYTES, FRAME_HEADER_BYTES
from cdcnet.proto.multicast import Endpoint
from cdcnet.proto.rate import Pacer

_USUAL_MTU = 1500
_GOLDEN_STEP = 2654435769
_PROBE_S = 3.0
_STALL_CHECK_S = 0.5
_STALL_TIMEOUTS = 2  # This is longer than the master takes to notice a dead worker.


class Multicast(Transport):
    traits = Traits(
        name="multicast",
        origin_sends_once=True,
        crosses_once=True,
        sends_padding=True,
        packet_payload_bytes=_USUAL_MTU - IP_UDP_BYTES - FRAGMENT_OVERHEAD_BYTES,
        packet_header_bytes=FRAME_HEADER_BYTES + FRAGMENT_OVERHEAD_BYTES,
        link_time_factor=TCP_GOODPUT,  # its packets have none of TCP's headers
        ramp_s=0.5,
        work_per_byte=9,
        work_per_message=50_000,
        max_workers=limits.MAX_MULTICAST_WORKERS,
        max_groups=limits.MAX_MULTICAST_GROUPS,
        needs_ip_multicast=True,
        places_files=True,
        is_automatic=True,
    )
    distributor = MulticastDistributor

    def __init__(self, context: TransportContext, sends: Flags, receives: Flags) -> None:
        super().__init__(context, sends, receives)
        session = context.order.multicast
        assert session
        self._messages = np.flatnonzero(sends)
        # Groups go out in order of number. In the design's order, all senders would crowd the same
        # receivers at once; steps of the golden ratio spread neighbours as far as can be.
        scattered = np.argsort(np.arange(len(context.members)) * _GOLDEN_STEP % (1 << 32))
        self._groups: list[int] = np.argsort(scattered)[context.outgoing.groups[sends]].tolist()
        table = context.members[scattered]
        weight = len(self._groups) * context.workers / max(int((table != NOBODY).sum()), 1)
        self._endpoint = Endpoint(
            session.key,
            context.me,
            context.workers,
            {group: table[group][table[group] != NOBODY].tolist() for group in self._groups},
            session.mtu - IP_UDP_BYTES,
            Pacer(max(weight, 0.1), session.ceiling and session.ceiling / 8),
        )
        self._expected = int(np.count_nonzero(receives))
        self._completed: dict[int, list[bytes]] = defaultdict(list)
        self._stall_check_at = 0.0
        streams = [link.stream for link in (context.master, *context.links.values())]
        shared_host = any(is_local(link.stream) for link in context.links.values())
        interface = outward(streams).local_address
        socket = open_socket(session, context.identity.hosts, interface, shared_host)
        self._channel = Channel(self._endpoint, socket, session.key, self._groups)

    @property
    def datagram_bytes(self) -> int:
        return self._channel.socket.sent_bytes

    @property
    def datagram_network_bytes(self) -> int:
        return self._channel.socket.network_bytes

    @property
    def shared_outflow(self) -> Outflow:
        return self._channel.outflow

    @property
    def repairs(self) -> int:
        return self._endpoint.repairs

    @property
    def notes(self) -> list[str]:
        return self._channel.notes

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        await self._channel.run(self._groups, self._on_read, task_status)

    async def probe(self) -> None:
        with trio.move_on_after(_PROBE_S):
            return await until(lambda: not self._endpoint.unheard())
        if unheard := self._endpoint.unheard():
            raise MulticastError(
                f"multicast does not get through: nothing came from {self._label(unheard[0])} in "
                f"{_PROBE_S:.0f} s. A switch, a firewall or a cloud network such as a default AWS "
                "VPC drops it",
                REMEDY,
            )

    def prepare(self, round_number: int, batch: Batch) -> Sending:
        starts = batch.starts.tolist()
        by_group = {
            group: batch.data.data[starts[message] : starts[message + 1]]
            for group, message in zip(self._groups, self._messages.tolist(), strict=True)
        }

        async def send() -> None:
            if by_group:
                self._channel.offer(round_number, by_group)

        return send

    async def flush(self) -> None:
        await until(lambda: self._endpoint.is_delivered)

    def _on_read(self, messages: list[tuple[int, bytes]]) -> None:
        if messages:
            self._keep(messages)
        if (now := time.monotonic()) >= self._stall_check_at:
            self._stall_check_at = now + _STALL_CHECK_S
            self._check_for_stalls(now)

    def _check_for_stalls(self, now: float) -> None:
        patience_s = _STALL_TIMEOUTS * self.context.identity.timeout_s
        if stalled := self._endpoint.stalled(now, patience_s):
            raise MulticastError(
                f"multicast from {self._label(stalled[0])} has stopped. A switch that snoops IGMP "
                "forgets groups after about 260 s unless the network has a querier",
                REMEDY,
            )

    def _keep(self, messages: list[tuple[int, bytes]]) -> None:
        """The inbox gets a round's messages as one bundle, as it is slow with many small ones."""
        completed = self._completed
        for round_number, message in messages:
            completed[round_number].append(message)
        for number in [one for one, whole in completed.items() if len(whole) >= self._expected]:
            bundle = memoryview(b"".join(completed.pop(number)))
            self._channel.ticker.call_in_loop(partial(self.context.inbox.add, number, bundle))

    def _label(self, worker: int) -> str:
        return self.context.identity.hosts.label(self.context.order.nodes[worker])

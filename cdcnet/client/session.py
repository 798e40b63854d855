"""The client's links to a cluster, for the length of one call."""

import os
from collections import defaultdict
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial

import msgspec
import trio

from cdcnet.base.errors import ClusterError, NodeLostError, first_error
from cdcnet.base.limits import MASTER_RETURN_TIMEOUTS
from cdcnet.base.tasks import gather
from cdcnet.base.text import warn
from cdcnet.client.blocking import Result, run_blocking
from cdcnet.model.report import NodeStatus
from cdcnet.model.requests import Failure
from cdcnet.net.connect import Identity, dial
from cdcnet.net.hosts import MASTER
from cdcnet.net.link import Link, Served
from cdcnet.net.stream import stays_within_host
from cdcnet.proto import services
from cdcnet.proto.messages import Ended

_DIAGNOSIS_S = 1.0
_REDIAL_S = 0.3


class Session:
    def __init__(self, identity: Identity, nursery: trio.Nursery) -> None:
        self.identity = identity
        self._nursery = nursery
        self._links: dict[int, Link] = {}
        self._dialling: Mapping[int, trio.Lock] = defaultdict(trio.Lock)

    async def link(self, node: int) -> Link:
        async with self._dialling[node]:
            if node not in self._links or self._links[node].closed.is_set():
                self._links[node] = link = await dial(self.identity, node)
                self._nursery.start_soon(link.run, Served("the client"))
            return self._links[node]

    def network_bytes(self) -> int:
        """What its links have carried, both ways."""
        streams = (link.stream for link in self._links.values())
        return sum(sum(one.network_bytes()) for one in streams if not stays_within_host(one))

    async def call(self, call: Callable[[services.Master], Awaitable[Result]]) -> Result:
        """Ask the master. A lost link gets an error that says why."""
        master = await self.link(MASTER)
        try:
            return await call(master.master)
        except NodeLostError:
            if not master.closed.is_set():
                raise
            raise await self._explain_loss(master) from None

    async def through_restarts(self, work: Callable[[Link], Awaitable[Result]]) -> Result:
        """Do the work on the link to the master, and again on a new one each time that is lost."""
        master = self._links.get(MASTER) or await self.link(MASTER)
        while True:
            try:
                with first_error():
                    return await work(master)
            except NodeLostError:
                if not master.closed.is_set():
                    raise
            master = await self._await_master(master)

    async def _await_master(self, lost: Link) -> Link:
        if not self.identity.master_may_restart:
            raise await self._explain_loss(lost)
        patience_s = MASTER_RETURN_TIMEOUTS * lost.timeout_s
        notes = [f"{lost.lost()}; waiting up to {patience_s:.3g} s for it to return"]
        with trio.move_on_after(patience_s):
            while True:
                with suppress(NodeLostError):
                    return await self.link(MASTER)
                warn(notes)
                notes.clear()
                await trio.sleep(_REDIAL_S)
        raise ClusterError(
            f"{lost.lost()}, and it has not returned in {patience_s:.3g} s. Start it again if it "
            "is down",
            "`cdcctl jobs` then shows what became of the job",
        )

    async def _explain_loss(self, master: Link) -> ClusterError:
        with trio.move_on_after(_DIAGNOSIS_S), suppress(NodeLostError):
            if (await self.link(MASTER)).peer_run != master.peer_run:
                return ClusterError(f"{master.lost()}. It has restarted since", "run this again")
            return ClusterError(
                f"{master.label} is running, but gave up on this client: it was silent for too "
                "long, as when it is suspended or cut off. Run this again"
            )
        return ClusterError(f"{master.lost()}. Start it again if it is down, then retry")

    async def await_writers(
        self, inputs: Sequence[str], output: str = "", is_queued: bool = False
    ) -> bool:
        """Wait for this client's detached jobs that write these inputs, or that use this output.

        So its commands take effect in their order. Returns whether there were any.
        """
        jobs = await self.call(
            lambda master: master.find_writers(client_name(), list(inputs), output, is_queued)
        )

        async def await_end(job: str, link: Link) -> Ended:
            return await link.master.await_result(job)

        for job in jobs:
            warn([f"waiting for job {job}, which was detached earlier and uses the same data"])
            if isinstance((await self.through_restarts(partial(await_end, job))).result, Failure):
                warn([f"job {job} wrote nothing, so this finds what was there before"])
        return bool(jobs)

    async def status(self) -> list[NodeStatus]:
        nodes, refused = await self.call(lambda master: master.nodes())

        async def diagnose(node: NodeStatus) -> None:
            """The master only knows that a node has not come. The node's own answer says why."""
            try:
                with trio.move_on_after(_DIAGNOSIS_S):
                    await self.link(node.node)
            except NodeLostError as error:
                nodes[node.node] = msgspec.structs.replace(node, reason=str(error))

        await gather(diagnose, [n for n in nodes if n.state == "down" and n.node not in refused])
        return nodes


def in_session(identity: Identity, work: Callable[[Session], Awaitable[Result]]) -> Result:
    """Open a session, do the work in it, and block until that is done."""

    async def run() -> Result:
        with first_error():
            async with trio.open_nursery() as nursery:
                result = await work(Session(identity, nursery))
                nursery.cancel_scope.cancel()
        return result

    return run_blocking(run)


def call_master(identity: Identity, call: Callable[[services.Master], Awaitable[Result]]) -> Result:
    return in_session(identity, lambda session: session.call(call))


def client_name() -> str:
    """All the commands of one user on one host count as one client's."""
    return f"{os.getuid()}@{os.uname().nodename}"

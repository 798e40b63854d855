"""The client's requests to the workers that are well, before it submits a job."""

from collections.abc import Sequence
from typing import Self

from cdcnet.base.errors import ClusterError, InputError, JobError, NodeLostError
from cdcnet.base.tasks import gather
from cdcnet.client.background import BackgroundSession
from cdcnet.client.session import Session
from cdcnet.net.connect import Identity
from cdcnet.net.hosts import MASTER
from cdcnet.net.link import Reply
from cdcnet.proto import messages
from cdcnet.proto.messages import Message
from cdcnet.specs.report import UNWELL


class ClusterWorkers:
    """Its links last until the block ends, and with them what the workers keep for it."""

    def __init__(self, identity: Identity) -> None:
        self._background = BackgroundSession(identity)
        self.nodes: Sequence[int] = []

    def __enter__(self) -> Self:
        try:
            status = self._background.call(
                lambda session: session.call(messages.GetStatus(), messages.Status)
            )
        except BaseException:
            self._background.close()
            raise
        well = (one.node for one in status.nodes if one.state not in UNWELL)
        self.nodes = [node for node in well if node != MASTER]
        return self

    def __exit__(self, *exception: object) -> None:
        self._background.close()

    def objection(self, request: Message) -> str:
        async def objection_of(session: Session, node: int) -> str:
            try:
                await _call(session, node, request, messages.Done)
            except NodeLostError:
                self._forget(node)
            except (InputError, JobError) as error:
                return str(error)
            return ""

        each = self._background.call(
            lambda session: gather(lambda node: objection_of(session, node), self.nodes)
        )
        return next(filter(None, each), "" if self.nodes else "no worker could be reached")

    def spread(self, requests: Sequence[Message], expected: type[Reply]) -> list[tuple[int, Reply]]:
        async def answer(session: Session, index: int) -> tuple[int, Reply]:
            while self.nodes:
                node = self.nodes[index % len(self.nodes)]
                try:
                    return node, await _call(session, node, requests[index], expected)
                except NodeLostError:
                    self._forget(node)
            raise ClusterError("no worker is left; see `cdcctl status`")

        return self._background.call(
            lambda session: gather(lambda index: answer(session, index), range(len(requests)))
        )

    def ask(self, node: int, request: Message, expected: type[Reply]) -> Reply:
        return self._background.call(lambda session: _call(session, node, request, expected))

    def _forget(self, lost: int) -> None:
        self.nodes = [node for node in self.nodes if node != lost]


async def _call(session: Session, node: int, request: Message, expected: type[Reply]) -> Reply:
    return await (await session.link(node)).call(request, expected)

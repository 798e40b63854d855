"""The client's questions to every worker about the files on its own disk."""

from collections.abc import Callable, Mapping

from cdcnet.base.errors import ClusterError, NodeLostError
from cdcnet.base.tasks import gather
from cdcnet.client.session import Session, in_session
from cdcnet.net.connect import Identity
from cdcnet.net.link import Reply
from cdcnet.proto.messages import Message


class ClusterDisks:
    def __init__(self, identity: Callable[[], Identity]) -> None:
        """`identity` starts the cluster, so it is called only when the cluster is first needed."""
        self._identity = identity

    def workers(self) -> dict[int, str]:
        hosts = self._identity().hosts
        return {node: hosts.label(node) for node in hosts.workers}

    def ask(self, requests: Mapping[int, Message], expected: type[Reply]) -> dict[int, Reply]:
        async def ask_all(session: Session) -> list[Reply]:
            async def ask_one(node: int) -> Reply:
                return await (await session.link(node)).call(requests[node], expected)

            return await gather(ask_one, requests)

        try:
            return dict(zip(requests, in_session(self._identity(), ask_all), strict=True))
        except NodeLostError as error:
            raise ClusterError(
                f"--from-workers needs every worker, as any may have some of the input: {error}"
            ) from None

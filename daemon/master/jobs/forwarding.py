"""The master as a hub: messages go on to the rest of their groups, and files to their holders."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

from cdcnet.base.arrays import Ints
from cdcnet.base.errors import NodeLostError
from cdcnet.base.tasks import gather
from cdcnet.net.link import Link, Posts
from cdcnet.proto import messages
from cdcnet.proto.bundles import by_receiver


class Forwarding:
    def __init__(self, members: Ints, links: Sequence[Link]) -> None:
        """`links` are to the design's workers."""
        self._members = members
        self._links = links
        self.sent_bytes = [0] * len(links)  # Each link has its count.

    async def forward(self, request: messages.Forward) -> None:
        """Returns once the kernel has every copy."""
        with Posts() as posts:
            for worker, body in by_receiver(request.body, self._members):
                self.sent_bytes[worker] += len(body)
                bundle = messages.Bundle(request.attempt, request.round, body=body.data)
                posts.add(self._links[worker], bundle)
            await posts.written()


async def forward_chunk(
    links: Mapping[int, Link], request: messages.ForwardChunk
) -> messages.Forwarded:
    """Returns once the chunk is on the disk of each node that is not lost."""
    write = messages.Write(
        request.folder, request.number, request.is_compressed, request.offset, body=request.body
    )
    lost = set(request.nodes)

    async def write_to(node: int) -> None:
        with suppress(NodeLostError):
            await links[node].call(write, messages.Done)
            lost.remove(node)

    await gather(write_to, sorted(lost & links.keys()))
    return messages.Forwarded(sorted(lost))

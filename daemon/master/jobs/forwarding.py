"""The master as a hub: a worker's messages go on to the other members of their groups."""

from collections.abc import Sequence

import trio

from cdcnet.base.arrays import Ints
from cdcnet.net.link import Link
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
        async with trio.open_nursery() as nursery:
            for worker, body in by_receiver(request.body, self._members):
                self.sent_bytes[worker] += len(body)
                bundle = messages.Bundle(request.attempt, request.round, body=body.data)
                nursery.start_soon(self._links[worker].send, bundle)

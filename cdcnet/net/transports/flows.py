"""How many TCP flows a worker runs at once. A slow link has room for only a few.

TCP cannot go below a few packets for each round trip. More flows than a link has room for would
time out again and again, which leaves the link idle, until their workers counted as lost.
"""

from collections.abc import Mapping

import trio

from cdcnet.net.stream import Stream

_LEAST_FLOW_BYTES_PER_S = 12_000  # With fewer flows than this allows, a switch's ports idle.
_LEAST_FLOWS = 2
_WHOLE_FLOW_BYTES = 6000  # A flow that has less to send counts as that part of one.
_LEAST_MEASURED_S = 0.3  # A cap lets a first burst through at any speed.
_FIRST_POLL_S, _LAST_POLL_S = 0.001, 0.1


def _counted(left_bytes: int) -> int:
    return min(left_bytes, _WHOLE_FLOW_BYTES)


class FlowLimiter:
    def __init__(self, streams: Mapping[int, Stream]) -> None:
        self._streams = streams
        self._acknowledged_before = self._acknowledged()
        self._due: dict[int, int] = {}  # Each peer's flow ends when it has acknowledged so much.
        self._began_at: float | None = None

    async def admit(self, sizes: Mapping[int, int]) -> list[int]:
        """Wait until there is room for the first of these flows. Returns those that may start.

        `sizes` has the bytes for each peer.
        """
        poll_s = _FIRST_POLL_S
        while not (admitted := self._admitted_now(sizes)):
            await trio.sleep(poll_s)
            poll_s = min(2 * poll_s, _LAST_POLL_S)
        return admitted

    def _admitted_now(self, sizes: Mapping[int, int]) -> list[int]:
        acknowledged = self._acknowledged()
        left = {peer: max(self._due.get(peer, 0) - done, 0) for peer, done in acknowledged.items()}
        room, admitted = self._room(sum(acknowledged.values())), []
        busy_bytes = sum(map(_counted, left.values()))
        for peer, size in sizes.items():
            busy_bytes += _counted(left[peer] + size) - _counted(left[peer])
            if busy_bytes > room * _WHOLE_FLOW_BYTES:
                break
            self._due[peer] = acknowledged[peer] + left[peer] + size
            admitted.append(peer)
        return admitted

    def _room(self, acknowledged_bytes: int) -> float:
        now = trio.current_time()
        self._began_at = now if self._began_at is None else self._began_at
        moved_bytes = acknowledged_bytes - sum(self._acknowledged_before.values())
        bytes_per_s = moved_bytes / max(now - self._began_at, _LEAST_MEASURED_S)
        return max(bytes_per_s / _LEAST_FLOW_BYTES_PER_S, _LEAST_FLOWS)

    def _acknowledged(self) -> dict[int, int]:
        return {peer: stream.outflow().moved_bytes for peer, stream in self._streams.items()}

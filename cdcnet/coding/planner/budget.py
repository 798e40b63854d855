"""How a worker divides its --memory, and the rounds that keep a job within it."""

from dataclasses import dataclass
from math import ceil, sqrt

import numpy as np

from cdcnet.base.arrays import Ints
from cdcnet.base.limits import MIB, MIN_THREAD_MEMORY_BYTES
from cdcnet.coding.schemes.model import Design

# Each use of memory may take one part in so many of --memory.
_SPOOL_PARTS = 2
_WORKSPACE_PARTS = 5
# A round in flight exists as IVs, as messages, as bundles going out and as bundles coming in.
_HELD_IN_FLIGHT_PARTS = 8
# With sorted input, all that the cluster has in flight may come to one worker.
_INCOMING_PARTS = 4
# A thread's share of memory is at least this many times what the format's library takes of it.
_LIBRARY_HEADROOM = 3
# With no overlap, only one round is in flight, so it can be this many pieces long.
_STAGED_PIECES = 4
# Short first rounds put the link to work sooner, and each lasts while the next is mapped.
_FIRST_ROUND_WEIGHTS = [2, 4]
_ROUND_WEIGHT = 7
_USUAL_WINDOW_ROUNDS = 3
_LEAST_WINDOW_ROUNDS = 2  # One round travels while the next is mapped.
# Longer rounds need a larger buffer for the map, which this part of a round leaves room for.
_LONG_ROUNDS_ALLOWANCE = 0.25
# Three rounds hold this many narrow windows, as the first has left before the last is mapped.
_WINDOWS_OF_THREE_ROUNDS = 1 + _FIRST_ROUND_WEIGHTS[0] / (_FIRST_ROUND_WEIGHTS[1] + _ROUND_WEIGHT)
_MOST_WINDOW_ROUNDS = 8
_MAX_WINDOW_BYTES = 144 * MIB
_PIECE_BYTES = 4 * MIB
_PIECES_FOR_A_THREAD = 10  # With fewer, threads idle at the end of each round.
_MAX_WORKSPACE_BYTES = 192 * MIB
_THREAD_WORKSPACE_BYTES = 96 * MIB
_OVERLAP_ROUNDS = 12
_LEAST_ROUND_BYTES = 256 * 1024
# Padding falls with the square root of a V's records, to about 4% at this many.
_RECORDS_PER_VALUE = 900
# It is about 13% at this many. To keep so many, a window may pass its usual size.
_LEAST_RECORDS_PER_VALUE = 100
# A round takes work for each message and each piece, however short. Vs of up to this size do not
# repay a second one. Overlap saves less with each further round, so they grow with the square root.
_ONE_ROUND_VALUE_BYTES = 20 * 1024
_SHORT_VALUE_BYTES = 64 * 1024  # With less in a round, that work outweighs the work on the bytes.


def overlap_rounds(
    held_bytes: int, value_records: float, record_bytes: float, group_size: int, pads: bool
) -> int:
    """The rounds worth having so that the stages overlap, given the records of a whole V(S,k)."""
    rounds = min(_OVERLAP_ROUNDS, held_bytes // _LEAST_ROUND_BYTES)
    if group_size <= 2:
        return rounds
    rounds = min(rounds, ceil(sqrt(value_records * record_bytes / _ONE_ROUND_VALUE_BYTES)))
    return min(rounds, int(value_records / _RECORDS_PER_VALUE)) if pads else rounds


@dataclass(frozen=True)
class Budget:
    memory_bytes: int
    most_threads: int = 1
    library_bytes: int = 0  # The format's library takes this on each thread, out of the spool.

    @property
    def threads(self) -> int:
        each = max(MIN_THREAD_MEMORY_BYTES, _LIBRARY_HEADROOM * self.library_bytes)
        return max(1, min(self.most_threads, self.memory_bytes // each))

    @property
    def spool_bytes(self) -> int:
        return max(self.memory_bytes // _SPOOL_PARTS - self.threads * self.library_bytes, 0)

    @property
    def workspace_bytes(self) -> int:
        """Each thread sorts a run in this. Reading the runs from disk may take as much again."""
        most = max(_MAX_WORKSPACE_BYTES, self.threads * _THREAD_WORKSPACE_BYTES)
        return min(self.memory_bytes // _WORKSPACE_PARTS, most)

    @property
    def _piece_bytes(self) -> int:
        """The most that a round takes of a file: enough for the threads to share it evenly."""
        return _PIECE_BYTES * (1 if self.threads == 1 else _PIECES_FOR_A_THREAD * self.threads)

    def rounds(
        self, design: Design, sizes: Ints, record_bytes: float, pipelined: bool, pads: bool = True
    ) -> tuple[list[int], int]:
        """Each round's relative size, for files of these sizes, and how many may be in flight.

        Each further round costs work and headers, and padding where the transport `pads`.
        """
        total, held = int(sizes.sum()), int((sizes @ design.holds).max())
        lacked = float((sizes @ ~design.holds) @ (design.shares / design.shares.sum()))
        value_records = lacked / max(int(np.count_nonzero(design.members >= 0)), 1) / record_bytes
        value_bytes, group_size = value_records * record_bytes, design.members.shape[1]
        window_bytes = float(_MAX_WINDOW_BYTES)
        if pads and group_size > 2 and value_records:
            round_bytes = held * _LEAST_RECORDS_PER_VALUE / value_records
            window_bytes = max(window_bytes, _USUAL_WINDOW_ROUNDS * round_bytes)
        windows = max(
            held / min(self.memory_bytes // _HELD_IN_FLIGHT_PARTS, window_bytes),
            total / (self.memory_bytes // _INCOMING_PARTS),
        )
        if not pipelined:
            pieces = int(sizes.max()) / (_STAGED_PIECES * self._piece_bytes)
            return [1] * max(1, ceil(max(windows, pieces))), 1
        has_short_values = value_bytes < windows * _USUAL_WINDOW_ROUNDS * _SHORT_VALUE_BYTES
        is_narrow = windows > 1 and group_size > 2 and has_short_values
        least_window = _LEAST_WINDOW_ROUNDS if is_narrow else _USUAL_WINDOW_ROUNDS
        rounds_in_a_window = least_window + is_narrow * _LONG_ROUNDS_ALLOWANCE
        for_memory = ceil(windows * rounds_in_a_window) if windows > 1 else 1
        if is_narrow and windows <= _WINDOWS_OF_THREE_ROUNDS:
            for_memory = 2
        count = max(
            for_memory,
            ceil(int(sizes.max()) / self._piece_bytes),
            overlap_rounds(held, value_records, record_bytes, group_size, pads) if lacked else 1,
        )
        if count <= 1 or not lacked:  # With nothing to send, no round overlaps another.
            return [1] * count, 1
        # A wide window rides out a slow flow, but one over half the job lets flows drift apart.
        window = max(least_window, min(int(count / windows), count // 2, _MOST_WINDOW_ROUNDS))
        return _FIRST_ROUND_WEIGHTS + [_ROUND_WEIGHT] * (count - 1), window

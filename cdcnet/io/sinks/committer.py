"""The one way in which a verified result replaces an output. A client or a worker runs it.

    stage  ->  the attempt  ->  start  ->  send, wherever parts lie  ->  prepare  ->  commit
                                  |________________ abort ________________|____________|

Nothing that a reader can see changes before `commit`. Each step may run on another host, so all
that one step tells the next is in the token, which the master keeps on its disk.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cdcnet.base.errors import JobError
from cdcnet.base.scratch import Resources
from cdcnet.formats.parts import Part
from cdcnet.formats.writer import Writer

NOTHING = "nothing"  # This is the state of an output that does not exist.
Files = Sequence[Sequence[Part]]  # These are the pieces of each file that a folder would have.
# These are the states that a commit may replace. None allows any.
Replaceable = Collection[str | None] | None


def may_replace(state: str, replaceable: Replaceable) -> bool:
    return replaceable is None or state == NOTHING or state in replaceable


def changed(name: str) -> JobError:
    return JobError(
        f"{name} changed during the job, so it is left as it is",
        "run the job again once nothing else writes there",
    )


@dataclass(frozen=True)
class Result:
    """The verified records, as the host that runs a step can read them."""

    writer: Writer
    files: Files
    resources: Resources
    folders: Sequence[str] = ()  # Each file of a lake has one.
    # Each part falls to one host, which has it. So does None, for what is made of no part.
    is_own: Callable[[Part | None], bool] = lambda _: True


class Sent(NamedTuple):
    receipt: bytes = b""
    network_bytes: int = 0


class Committer:
    """By default, every step does nothing. Calls block, and raise cdcnet's errors or OSError."""

    def state(self) -> str:
        """Tells this version of the output from any other."""
        return NOTHING

    def holds_data(self) -> bool:
        """Whether committing would replace any records."""
        return self.state() != NOTHING

    def check(self, proof: bytes) -> None:
        """On a worker: raise unless it can write the very output that the client has tried."""

    def stage(self, attempt: str, replaceable: Replaceable) -> None:
        """On one worker, before each attempt. It may raise what `commit` is bound to."""

    def start(self, result: Result) -> bytes:
        """Returns a token for what `send` adds to."""
        return b""

    def send(self, token: bytes, result: Result) -> Sent:
        """Each host takes its own parts to where the output is."""
        return Sent()

    def prepare(self, token: bytes, receipts: Sequence[bytes], result: Result) -> bytes:
        """Make the new output durable and keep it hidden. Returns the token for `commit`."""
        return token

    def commit(self, token: bytes, replaceable: Replaceable) -> str:
        """Put it in place, unless that has been done. Returns the state that it has made.

        It may be called again, and by a host that was given up on long ago. So it never undoes
        anything, and deletes only what the new output is seen to have replaced.
        """
        return NOTHING

    def abort(self, token: bytes) -> None:
        """Leave the old output or the new one whole. It may be called again.

        The token is empty if the host that ran `start` was lost.
        """

    def clean_up(self) -> None:
        """On one worker, however the job has ended: remove what `stage` has made."""

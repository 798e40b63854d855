"""A node whose data folder belongs to the cluster, as the master sees it."""

import logging
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Final, Literal, TypeVar

import trio

from cdcnet.base.errors import CdcError
from cdcnet.base.tasks import gather
from cdcnet.model.dataset import Slot, Version
from cdcnet.proto import messages, services

Result = TypeVar("Result")

log = logging.getLogger("cdcnet")


class Unanswered(Enum):
    UNANSWERED = auto()

    def __bool__(self) -> Literal[False]:
        return False


UNANSWERED: Final = Unanswered.UNANSWERED


@dataclass(eq=False)
class Member:
    node: int
    label: str
    store: services.Keeping
    picking: services.Picking
    slot: Slot
    patience_s: float
    joined_at: float = field(default_factory=trio.current_time)
    memory_bytes: int = 0
    multicast_mtu: int | None = None  # A probe has found that no larger packet gets through.
    # It is held while the master asks about or changes the store, so no answer is out of date.
    syncing: trio.Lock = field(default_factory=trio.Lock)
    # As last heard.
    sickness: str = ""
    store_state: messages.StoreState = field(
        default_factory=lambda: messages.StoreState({}, [], [], {}, {})
    )
    saved: dict[str, Version] = field(default_factory=dict)  # the manifests on its disk

    async def ask(
        self, call: Callable[[services.Keeping], Awaitable[Result]], patience_s: float | None = None
    ) -> Result | Unanswered:
        """It may fail or take too long, as one member must not hold up the rest."""
        why = "no answer in time"
        with trio.move_on_after(patience_s or self.patience_s):
            try:
                return await call(self.store)
            except (CdcError, OSError) as error:
                why = str(error)
        log.warning("a call to %s failed: %s", self.label, why)
        return UNANSWERED


async def for_each(
    members: Iterable[Member], work: Callable[[Member], Awaitable[Result | Unanswered]]
) -> dict[int, Result]:
    """All at once. Returns the results that there are, in order of node."""
    in_order = sorted(members, key=lambda member: member.node)
    results = zip(in_order, await gather(work, in_order), strict=True)
    return {member.node: result for member, result in results if result is not UNANSWERED}

"""What it costs to get the input to its holders, and a result to where it is wanted."""

from typing import NamedTuple

from cdcnet.coding.planner import link
from cdcnet.coding.planner.conditions import Conditions
from cdcnet.coding.schemes.scheme import Figures
from cdcnet.model.design import DesignSpec
from cdcnet.net.transports.traits import Traits

# A result is made again, and not copied, if that sends so many times less. It takes the CPU twice.
WORTH_REPEATING = 2


class Transfer(NamedTuple):
    seconds: float = 0.0
    size: float = 0.0  # All the hosts together send this much.


def places_once(spec: DesignSpec, transport: Traits, on: Conditions) -> bool:
    return bool(on.origin) and transport.places_files and spec.r > 1


def placement(spec: DesignSpec, figures: Figures, transport: Traits, on: Conditions) -> Transfer:
    size, is_uploaded = on.stored_bytes, on.origin == "client"
    if not on.origin or (spec.r == 1 and not is_uploaded):
        return Transfer(float(figures.busiest.held) * on.compute_s)
    held = float(figures.busiest.held) * size
    copies = (spec.r if is_uploaded else spec.r * (1 - 1 / spec.workers)) * size
    if not places_once(spec, transport, on):
        if on.network == "shared":
            return Transfer(copies / on.goodput, copies)
        # The client sends one copy, and then the other holders fetch theirs.
        busiest = size + held * (1 - 1 / spec.r) if is_uploaded else held
        return Transfer(busiest / on.goodput, copies)
    from_hub = copies if transport.through_master else 0
    sent = size if is_uploaded else size / spec.workers
    busiest = {"shared": size + from_hub, "uplink": sent, "switched": max(sent, held)}[on.network]
    seconds = max(
        busiest / on.goodput,
        from_hub / (on.hub_goodput or on.goodput),
        link.multicast_limit_s(transport, on.multicast_goodput, size),
    )
    return Transfer(seconds + transport.ramp_s, size + from_hub)


def output(spec: DesignSpec, transport: Traits, shuffle: Transfer, on: Conditions) -> Transfer:
    """`shuffle` is the cost of the job that has made the result."""
    size = on.stored_bytes
    from_all = size / on.goodput / (1 if on.network == "shared" else spec.workers)
    if on.download:
        return Transfer(from_all if on.network == "uplink" else size / on.goodput, size)
    is_repeated = transport.crosses_once and shuffle.size * WORTH_REPEATING < size
    seconds, size = shuffle if is_repeated else (from_all, size)
    return Transfer((on.copies - 1) * seconds, (on.copies - 1) * size)

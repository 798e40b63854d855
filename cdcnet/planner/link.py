"""The least time that a network allows a shuffle."""

from cdcnet.net.transports.traits import TCP_GOODPUT, Traits
from cdcnet.schemes.scheme import Figures
from cdcnet.specs.settings import Network


def goodput_of(cap_bits_per_s: float) -> float:
    """The bytes per second that TCP gets through a cap."""
    return cap_bits_per_s / 8 * TCP_GOODPUT


def cap_of(goodput: float) -> float:
    return goodput / goodput_of(1)


def limit_s(
    figures: Figures,
    transport: Traits,
    network: Network,
    goodput: float,
    iv_bytes: float,
    hub_goodput: float | None = None,
) -> float:
    """`hub_goodput` is that of the master's link, where it is not like the others."""
    copies = 1 if transport.crosses_once else figures.receivers
    busiest_link = {
        "switched": max(figures.busiest_receiver, figures.busiest_origin * copies),
        "uplink": figures.busiest_origin * copies,
        "shared": figures.load if copies == 1 else figures.plain_load,
    }
    seconds = float(busiest_link[network]) * iv_bytes / goodput
    if not transport.through_master:
        return seconds
    copying_s = float(figures.plain_load) * iv_bytes / (hub_goodput or goodput)
    return seconds + copying_s if network == "shared" else max(seconds, copying_s)


def serial_limit_s(figures: Figures, transport: Traits, goodput: float, iv_bytes: float) -> float:
    """A further limit where only one origin sends at a time."""
    from_origins = figures.load if transport.origin_sends_once else figures.plain_load
    return float(from_origins) * iv_bytes / goodput

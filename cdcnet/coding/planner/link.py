"""The least time that a network allows a shuffle."""

import numpy as np

from cdcnet.coding.schemes.scheme import Figures
from cdcnet.model.design import DesignSpec
from cdcnet.model.options import Network
from cdcnet.net.transports.traits import TCP_GOODPUT, Traits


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
    """`goodput` is that of the workers of least weight, and the others' is in proportion.

    `hub_goodput` is that of the master's link, where it is not like the others.
    """
    busiest, once = figures.busiest, transport.crosses_once
    sent = busiest.originated if once else busiest.sent
    busiest_link = {
        "switched": max(busiest.received, sent),
        "uplink": sent,
        "shared": figures.load if once else figures.plain_load,
    }
    seconds = float(busiest_link[network]) * iv_bytes / goodput
    if not transport.through_master:
        return seconds
    copying_s = float(figures.plain_load) * iv_bytes / (hub_goodput or goodput)
    return seconds + copying_s if network == "shared" else max(seconds, copying_s)


def multicast_limit_s(transport: Traits, multicast_goodput: float | None, size: float) -> float:
    """A further limit where all multicast shares a lower rate, as on Wi-Fi."""
    if multicast_goodput is None or not transport.needs_ip_multicast:
        return 0.0
    return size / max(multicast_goodput, 1)


def serial_limit_s(figures: Figures, transport: Traits, goodput: float, iv_bytes: float) -> float:
    """A further limit where only one origin sends at a time."""
    from_origins = figures.load if transport.origin_sends_once else figures.plain_load
    return float(from_origins) * iv_bytes / goodput


def zone_imports(figures: Figures, spec: DesignSpec, coding: bool) -> list[float]:
    """What comes into each zone from the others, as a fraction of all IVs.

    With coding it is an upper bound, which FLCD reaches where each row is a zone.
    """
    zones = np.array(spec.labels.zones or (), np.int64)
    if not len(figures.unheld):
        return []
    if coding:
        lacked = (1 - np.array(figures.held, float)) * figures.shares / sum(figures.shares)
        imports = np.bincount(zones, lacked)
    else:
        sizes = spec.shares or spec.weights
        imports = np.bincount(zones, sizes) / sum(sizes) * np.array(figures.unheld, float)
    return list(map(float, imports))


def zone_limit_s(
    figures: Figures, spec: DesignSpec, coding: bool, zone_goodput: float | None, iv_bytes: float
) -> float:
    """A further limit where each zone has a link of its own to the others."""
    most = max(zone_imports(figures, spec, coding), default=0)
    return most * iv_bytes / zone_goodput if zone_goodput else 0

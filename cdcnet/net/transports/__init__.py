"""How messages get from their sender to the rest of their group. Find a transport by its name."""

from cdcnet.base.errors import InputError
from cdcnet.model.options import DEFAULT_TRANSPORT
from cdcnet.net.transports.base import Transport
from cdcnet.net.transports.distribution import DistributionContext, Distributor
from cdcnet.net.transports.fanout import Fanout
from cdcnet.net.transports.hub import Hub
from cdcnet.net.transports.multicast import Multicast
from cdcnet.net.transports.relay import Relay
from cdcnet.net.transports.traits import Traits

TRANSPORTS: list[type[Transport]] = [Fanout, Relay, Multicast, Hub]


def every() -> list[Traits]:
    return [kind.traits for kind in TRANSPORTS]


def names() -> list[str]:
    return [traits.name for traits in every()]


def transport_class(name: str) -> type[Transport]:
    for kind in TRANSPORTS:
        if kind.traits.name == name:
            return kind
    raise InputError(f"there is no transport {name!r}", f"choose {', '.join(names())} or auto")


def find(name: str) -> Traits:
    return transport_class(name).traits


def open_distributor(context: DistributionContext) -> Distributor:
    return transport_class(context.order.transport).distributor(context)


DEFAULT = find(DEFAULT_TRANSPORT)


def carrier(chosen: Traits, receivers: int) -> Traits:
    """What really carries a message. With one receiver there is nothing to share, so fan-out."""
    return chosen if receivers > 1 else Fanout.traits

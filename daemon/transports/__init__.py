"""The transports, by name."""

from collections.abc import Callable

from cdcnet.daemon.transports.base import Transport, Wiring
from cdcnet.daemon.transports.fanout import Fanout
from cdcnet.daemon.transports.multicast import Multicast
from cdcnet.daemon.transports.relay import Relay
from cdcnet.specs.settings import TransportName

TRANSPORTS: dict[TransportName, Callable[[Wiring], Transport]] = {
    "fanout": Fanout,
    "relay": Relay,
    "multicast": Multicast,
}

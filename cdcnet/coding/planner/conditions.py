"""All that a prediction takes as given: the data, the network, and the way in and out."""

from dataclasses import dataclass, field
from typing import Literal

from cdcnet.model.options import Network
from cdcnet.model.profile import DataProfile

DEFAULT_MAP_RATE = 1.3e9
Origin = Literal["client", "workers"]


@dataclass(frozen=True)
class Conditions:
    size: int
    network: Network
    goodput: float  # One link carries so many bytes in a second.
    origin: Origin | None = None  # The input has to come from there, unless it is in place.
    map_rate: float = DEFAULT_MAP_RATE  # One worker maps so many bytes in a second.
    data: DataProfile = field(default_factory=DataProfile)
    hub_goodput: float | None = None  # It is given where the master's link is not like the others.
    zone_goodput: float | None = None  # This is between one zone and the others.
    coding: bool = True  # The user allows it.
    multicast_goodput: float | None = None  # It is given where all multicast together is slower.
    jobs: int = 1  # So many run on one placement.
    copies: int = 1  # The workers keep so many of each result.
    download: bool = False  # Each result goes to a client.
    compute_s: float = 0.0  # Each holder first computes its files. This is for all, on one worker.

    @property
    def stored_bytes(self) -> float:
        """The size of the input, or of a result, as it is stored and copied."""
        data = self.data
        return self.size / max(data.compression / (data.expansion * data.sent_fraction), 1)

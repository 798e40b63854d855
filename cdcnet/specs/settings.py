"""How the user wants a job to be run."""

from typing import Annotated, Literal, get_args

from msgspec import Meta, Struct

from cdcnet.base.limits import MAX_THREADS
from cdcnet.specs.fields import Size

Compress = Literal["auto", "zstd", "none"]
Network = Literal["switched", "uplink", "shared"]
NETWORKS: tuple[Network, ...] = get_args(Network)
Schedule = Literal["pipelined", "staged", "serial"]


class Settings(Struct, frozen=True, forbid_unknown_fields=True):
    scheme: str | None = None
    r: int | float | None = None
    shares: tuple[int, ...] | None = None
    coding: bool = True
    compress: Compress = "auto"
    transport: str | None = None  # its name, or auto
    schedule: Schedule = "pipelined"
    network: Network | None = None
    rate: Size | None = None
    max_r: int | None = None
    multicast_rate: Size | None = None
    multicast_ttl: Annotated[int, Meta(ge=1, le=255)] = 1
    threads: Annotated[int, Meta(ge=1, le=MAX_THREADS)] | None = None  # the most on each worker

    @property
    def is_plain(self) -> bool:
        """Whether the user has said nothing about the design or how it is sent."""
        return self == Settings(threads=self.threads, compress=self.compress)

"""What a transport says of itself, as plain data for the planner and the report."""

from dataclasses import dataclass

from cdcnet.base.limits import MAX_WORKERS

# A 1514-byte frame carries 1448 bytes of TCP data.
TCP_GOODPUT = 1448 / 1514


@dataclass(frozen=True, kw_only=True)
class Traits:
    """The defaults are those of a transport over the TCP mesh."""

    name: str

    # Copies on the wire.
    origin_sends_once: bool  # and not once for each receiver
    crosses_once: bool = False  # copies are made beyond that link, so coding saves bytes on it
    through_master: bool = False  # which makes the copies
    places_files: bool = False  # Its distributor sends a file once for all its holders.
    sends_padding: bool  # every receiver gets the whole message, and not one trimmed for it

    # Overhead.
    packet_payload_bytes: int = 1
    packet_header_bytes: int = 0  # beyond TCP's, which a link's goodput leaves out already
    # Time on a link over bytes/goodput. TCP has acknowledgements, and flows that end apart.
    link_time_factor: float = 1.04
    ramp_s: float = 0.0  # It takes this long to find the rate of the link.
    # A receiver's work, as the bytes that it could map meanwhile. From profiles of kv16 jobs.
    work_per_byte: int = 7
    work_per_message: int = 0

    # Limits.
    max_workers: int = MAX_WORKERS
    max_groups: int | None = None

    # When it is available.
    needs_ip_multicast: bool = False
    is_automatic: bool  # `auto` may choose it

    def fits(self, workers: int, groups: int) -> bool:
        return workers <= self.max_workers and (
            self.max_groups is None or groups <= self.max_groups
        )

"""hosts.txt: the master on the first line, then the workers."""

import hashlib
import ipaddress
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from pathlib import Path

from cdcnet.base.errors import InputError, os_errors_as
from cdcnet.base.limits import MAX_WORKERS, MIB
from cdcnet.base.text import BOM, detect_encoding
from cdcnet.base.units import parse_weight
from cdcnet.model.design import Labels

DEFAULT_PORT = 7460
MASTER = 0

_ADDRESS = re.compile(
    r"(?:\[(?P<ipv6>[^\]\s]+)\]|(?P<name>[\w.-]{1,253}))(?::(?P<port>\d{1,5}))?", re.ASCII
)
_IGNORED_LABEL = re.compile(r"(?:max[_-])?slots=\d+", re.ASCII)  # MPI's
_ZONE = re.compile(r"[\w.:/-]{1,63}", re.ASCII)
_NAME = re.compile(r"(?:\w[\w-]{0,62}\.)*\w[\w-]{0,62}")


@dataclass(frozen=True)
class Host:
    name: str
    port: int
    # Labels do not change which host it is.
    weight: Fraction = field(default=Fraction(1), compare=False)
    zone: str = field(default="", compare=False)

    def __str__(self) -> str:
        return f"[{self.name}]:{self.port}" if ":" in self.name else f"{self.name}:{self.port}"


@dataclass(frozen=True)
class Hosts:
    nodes: tuple[Host, ...]

    @property
    def workers(self) -> range:
        return range(1, len(self.nodes))

    @property
    def weights(self) -> tuple[int, ...]:
        """Those of all the workers, as whole numbers."""
        return self.labels_of(self.workers).weights or (1,) * len(self.workers)

    @property
    def digest(self) -> str:
        """The same for every spelling of one list, with any labels."""
        return hashlib.sha256(" ".join(self.addresses).encode()).hexdigest()[:16]

    @property
    def addresses(self) -> list[str]:
        return [str(host) for host in self.nodes]

    def label(self, node: int) -> str:
        return f"{'the master' if node == MASTER else f'worker {node}'} ({self.nodes[node]})"

    def labels_of(self, nodes: Iterable[int]) -> Labels:
        hosts = [self.nodes[node] for node in nodes]
        return Labels.of([host.weight for host in hosts], [host.zone for host in hosts])


def _parse_line(line: str) -> Host:
    address, *labels = re.sub(" ?= ?", "=", line).split(" ")
    return _with_labels(_parse_address(address), labels)


def _with_labels(host: Host, labels: Sequence[str]) -> Host:
    given: dict[str, str] = {}
    for label in labels:
        if _IGNORED_LABEL.fullmatch(label):
            continue
        name, equals, value = label.lower().partition("=")
        if not equals or name not in ("weight", "zone"):
            raise ValueError(
                "write one host[:port] on a line, then any weight=NUMBER and zone=NAME"
            )
        if name in given:
            raise ValueError(f"it has {name}= twice; keep one")
        given[name] = value
    if not _ZONE.fullmatch(given.get("zone", "none")):
        raise ValueError("a zone is up to 63 letters, digits and marks of _.:/-, like zone=rack-1")
    return replace(host, weight=parse_weight(given.get("weight", 1)), zone=given.get("zone", ""))


def _require_all_or_no_zones(lines: Mapping[Host, int], origin: str) -> None:
    workers = list(lines)[1:]
    zoned, plain = ([host for host in workers if bool(host.zone) == way] for way in (True, False))
    if zoned and plain:
        raise InputError(
            f"{origin}, line {lines[plain[0]]}: {plain[0]} has no zone, and the worker on line "
            f"{lines[zoned[0]]} has one",
            "give every worker a zone=NAME, or none",
        )


def _parse_address(text: str) -> Host:
    match = _ADDRESS.fullmatch(text)
    if not match:
        raise ValueError("write one host[:port] on a line, with an IPv6 address in brackets")
    port = int(match["port"] or DEFAULT_PORT)
    if not 0 < port < 65536:
        raise ValueError("a port is from 1 to 65535")
    name = (match["name"] or "").lower().removesuffix(".")
    if not match["ipv6"] and not name.rpartition(".")[2].isdigit():
        if not _NAME.fullmatch(name):
            raise ValueError("that is not a host name")
        return Host(name, port)
    address = ipaddress.IPv6Address(match["ipv6"]) if match["ipv6"] else ipaddress.IPv4Address(name)
    if address.is_unspecified or address.is_multicast:
        raise ValueError("give the address at which the other hosts reach it")
    return Host(str(address), port)


def parse_hosts(content: bytes, origin: str) -> Hosts:
    # Comments may be in any code page; a replaced character in a host fails on its own line.
    text = content.decode(detect_encoding(content), "replace").replace(BOM, "").rstrip("\x1a")
    lines: dict[Host, int] = {}
    for number, raw in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        line = " ".join(raw.partition("#")[0].split())
        if not line:
            continue
        try:
            host = _parse_line(line)
        except (ValueError, InputError) as error:
            raise InputError(
                f"{origin}, line {number}: cannot read {line[:80]!r}: {error}"
            ) from None
        if host in lines:
            raise InputError(
                f"{origin}, line {number}: {host} is already on line {lines[host]}",
                "remove one, or give it another port",
            )
        lines[host] = number
    if not 2 <= len(lines) <= MAX_WORKERS + 1:
        raise InputError(
            f"{origin} lists {len(lines)} hosts",
            f"it needs the master on its first line, then 1 to {MAX_WORKERS} workers",
        )
    _require_all_or_no_zones(lines, origin)
    return Hosts(tuple(lines))


def read_hosts(path: Path) -> Hosts:
    with os_errors_as(InputError, "cannot read the hosts list"), path.open("rb") as file:
        content = file.read(MIB + 1)
    if len(content) > MIB:
        raise InputError(f"{path} is over 1 MiB, too large for a hosts list", "check the path")
    return parse_hosts(content, str(path))

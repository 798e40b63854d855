"""hosts.txt: the master on the first line, then the workers."""

import hashlib
import ipaddress
import re
from dataclasses import dataclass
from pathlib import Path

from cdcnet.base.errors import InputError, os_errors_as
from cdcnet.base.limits import MAX_WORKERS, MIB
from cdcnet.base.text import BOM, detect_encoding

DEFAULT_PORT = 7460
MASTER = 0

_LINE = re.compile(
    r"(?:\[(?P<ipv6>[^\]\s]+)\]|(?P<name>[\w.-]{1,253}))(?::(?P<port>\d{1,5}))?"
    r"(?:[ \t]+(?:max[_-])?slots[ \t]*=[ \t]*\d+)*",
    re.ASCII,
)
_NAME = re.compile(r"(?:\w[\w-]{0,62}\.)*\w[\w-]{0,62}")


@dataclass(frozen=True)
class Host:
    name: str
    port: int

    def __str__(self) -> str:
        return f"[{self.name}]:{self.port}" if ":" in self.name else f"{self.name}:{self.port}"


@dataclass(frozen=True)
class Hosts:
    nodes: tuple[Host, ...]

    @property
    def workers(self) -> range:
        return range(1, len(self.nodes))

    @property
    def digest(self) -> str:
        """The same for every spelling of one list."""
        return hashlib.sha256(" ".join(self.addresses).encode()).hexdigest()[:16]

    @property
    def addresses(self) -> list[str]:
        return [str(host) for host in self.nodes]

    def label(self, node: int) -> str:
        return f"{'the master' if node == MASTER else f'worker {node}'} ({self.nodes[node]})"


def _parse_line(line: str) -> Host:
    match = _LINE.fullmatch(line)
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
        except ValueError as error:
            raise InputError(
                f"{origin}, line {number}: cannot read {line[:80]!r}: {error}"
            ) from None
        if host in lines:
            raise InputError(
                f"{origin}, line {number}: {host} is already on line {lines[host]}; remove one, or "
                "give it another port"
            )
        lines[host] = number
    if not 2 <= len(lines) <= MAX_WORKERS + 1:
        raise InputError(
            f"{origin} lists {len(lines)} hosts; it needs the master on its first line, then 1 to "
            f"{MAX_WORKERS} workers"
        )
    return Hosts(tuple(lines))


def read_hosts(path: Path) -> Hosts:
    with os_errors_as(InputError, "cannot read the hosts list"), path.open("rb") as file:
        content = file.read(MIB + 1)
    if len(content) > MIB:
        raise InputError(f"{path} is over 1 MiB, too large for a hosts list; check the path")
    return parse_hosts(content, str(path))

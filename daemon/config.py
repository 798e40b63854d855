"""What the operator told this daemon."""

import hashlib
import socket
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from cdcnet.base.errors import InputError
from cdcnet.net.connect import Identity
from cdcnet.net.hosts import Host, Hosts


@dataclass(frozen=True)
class Setup:
    """The key and the hosts list under which a cluster runs. An operator may change both."""

    digest: str  # The digest covers both fields above.
    key: str  # a digest of the key alone
    hosts: tuple[str, ...]

    @classmethod
    def of(cls, hosts: Hosts, certificate: bytes) -> Self:
        both, key = (
            hashlib.sha256(data).hexdigest()[:16]
            for data in (certificate + hosts.digest.encode(), certificate)
        )
        return cls(both, key, tuple(hosts.addresses))


@dataclass(frozen=True)
class Config:
    identity: Identity
    setup: Setup
    data_dir: Path
    shares: tuple[Path, ...]
    job_folders: tuple[Path, ...]
    memory_bytes: int
    threads: int = 1
    may_adopt: bool = False  # The operator says that the data folder is this cluster's.
    shared_urls: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        return self.identity.hosts.label(self.identity.node)


def local_addresses(host: Host) -> list[str]:
    """Returns those of a host's addresses that belong to this machine."""
    try:
        found = socket.getaddrinfo(host.name, 0, type=socket.SOCK_STREAM)
    except OSError:
        return []
    addresses = []
    for family, kind, _, _, address in found:
        try:
            with socket.socket(family, kind) as trial:
                trial.bind(address)
        except OSError:
            continue
        # A link-local IPv6 address means nothing without its interface.
        scope = f"%{address[3]}" if len(address) == 4 and address[3] else ""
        addresses.append(f"{str(address[0]).partition('%')[0]}{scope}")
    return list(dict.fromkeys(addresses))


def find_node(hosts: Hosts, given: int | None, origin: Path) -> int:
    if given is not None:
        if not 0 <= given < len(hosts.nodes):
            raise InputError(f"--node is from 0 to {len(hosts.nodes) - 1}, the hosts of {origin}")
        return given
    matching = [node for node, host in enumerate(hosts.nodes) if local_addresses(host)]
    if not matching:
        raise InputError(
            f"no host of {origin} has an address of this machine", "add it, or give --node"
        )
    if len(matching) > 1:
        raise InputError(
            f"nodes {', '.join(map(str, matching))} of {origin} are all on this machine",
            "say which this is with --node",
        )
    return matching[0]

"""The multicast addresses of one session, and how the kernel keeps all others from its socket."""

import hashlib
import socket
import struct
from collections.abc import Iterable

import numpy as np

from cdcnet.base import linux
from cdcnet.base.limits import MAX_MULTICAST_GROUPS, MAX_MULTICAST_WORKERS
from cdcnet.proto.multicast import SENDERS

_FIRST_ADDRESS = 239 << 24 | 192 << 16
_ADDRESSES = 1 << 18
# The groups for reports have the lowest numbers, and a distribution has one more for each host.
_SESSION_GROUPS = range(SENDERS, MAX_MULTICAST_GROUPS + MAX_MULTICAST_WORKERS + 1)
_DESTINATION_OFFSET = 16  # The IP header has the address here.
_WHOLE_DATAGRAM = 0xFFFFFFFF


def _base(key: bytes) -> int:
    return int.from_bytes(hashlib.sha256(b"cdcnet groups" + key).digest()[:4])


def group_addresses(key: bytes, groups: Iterable[int]) -> dict[int, str]:
    """Addresses in 239.192.0.0/14, the organisation-local scope, from a base that the key picks.

    Two sessions thus rarely share an address, and where they do, each drops the other's datagrams.
    """
    base = _base(key)
    return {
        group: socket.inet_ntoa((_FIRST_ADDRESS + (base + group) % _ADDRESSES).to_bytes(4))
        for group in groups
    }


def accept_only_session(receiver: socket.socket, key: bytes) -> None:
    """All sessions use one port, so a socket would get the datagrams of every job on its host."""
    instructions = [
        (linux.BPF_LOAD_WORD, 0, 0, (linux.SKF_NET_OFF + _DESTINATION_OFFSET) % (1 << 32)),
        (linux.BPF_SUBTRACT, 0, 0, (_base(key) + _SESSION_GROUPS.start) % _ADDRESSES),
        (linux.BPF_AND, 0, 0, _ADDRESSES - 1),
        (linux.BPF_JUMP_IF_AT_LEAST, 1, 0, len(_SESSION_GROUPS)),
        (linux.BPF_RETURN, 0, 0, _WHOLE_DATAGRAM),
        (linux.BPF_RETURN, 0, 0, 0),
    ]
    code = np.frombuffer(b"".join(struct.pack("@HBBI", *one) for one in instructions), np.uint8)
    program = struct.pack("@HP", len(instructions), code.ctypes.data)
    receiver.setsockopt(socket.SOL_SOCKET, linux.SO_ATTACH_FILTER, program)

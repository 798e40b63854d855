"""Who may use a file or a folder, so that what replaces it can be given just the same."""

import errno
import fcntl
import os
import signal
import stat
import struct
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

from cdcnet.base import linux, machine
from cdcnet.base.errors import InputError

_ACL = "system.posix_acl_access"
_ATTRIBUTES = (_ACL, "system.posix_acl_default", "system.nfs4_acl", "security.selinux")
_ACL_VERSION, _NO_ID = 2, 0xFFFFFFFF
_ACL_SHIFTS = {0x01: 6, 0x04: 3, 0x20: 0}  # The owner, the group and the others have these tags.


def _acl_of(mode: int) -> bytes:
    entries = [(tag, mode >> shift & 7, _NO_ID) for tag, shift in _ACL_SHIFTS.items()]
    return struct.pack("<I", _ACL_VERSION) + b"".join(struct.pack("<HHI", *e) for e in entries)


class Access(NamedTuple):
    owner: int
    group: int
    mode: int
    attributes: tuple[tuple[str, bytes], ...]

    @classmethod
    def of(cls, path: Path) -> Self:
        status, attributes = path.stat(), []
        for name in _ATTRIBUTES:
            with suppress(OSError, AttributeError):  # Not every file system or Python has them.
                attributes.append((name, os.getxattr(path, name)))
        return cls(status.st_uid, status.st_gid, stat.S_IMODE(status.st_mode), tuple(attributes))

    @property
    def has_acl(self) -> bool:
        return any(name.startswith("system.posix_acl") for name, _ in self.attributes)

    def lets_group_read(self, group: int) -> bool:
        return bool(self.mode & stat.S_IRGRP and (self.group == group or self.mode & stat.S_IROTH))

    def give_to(self, path: Path, name: str) -> None:
        """`path` is to replace what the user calls `name`."""
        if (now := Access.of(path)) == self:
            return
        with suppress(OSError, AttributeError):  # The comparison below decides.
            self._apply(path, now)
        if Access.of(path) != self:
            raise InputError(
                f"{name} has owner {self.owner}, group {self.group} and mode "
                f"{self.mode:o}{' with an ACL' * self.has_acl}, and user {os.geteuid()} cannot "
                "give a new one the same",
                "remove it first, or choose another output",
            )

    def _apply(self, path: Path, now: "Access") -> None:
        if (now.owner, now.group) != (self.owner, self.group):
            os.chown(path, self.owner, self.group)
        for name, _ in set(now.attributes) - set(self.attributes):
            with suppress(OSError):
                os.removexattr(path, name)
        if now.mode != self.mode:
            set_permissions(path, self.mode)
        for name, value in set(self.attributes) - set(Access.of(path).attributes):
            os.setxattr(path, name, value)


def set_permissions(path: Path, mode: int) -> None:
    """systemd forbids a chmod that keeps the setgid bit. Setting a plain ACL leaves that alone."""
    try:
        path.chmod(mode)
    except PermissionError:
        os.setxattr(path, _ACL, _acl_of(mode))


def is_open_for_writing(path: Path) -> bool:
    """Linux grants no read lease on such a file. It tells only the file's owner, and root."""
    # NFS and SMB refuse a lease for other reasons too.
    if not machine.is_on_local_file_system(path):
        return False
    try:
        with path.open("rb", buffering=0) as file:
            # Another program's open would else end this process, by SIGIO.
            fcntl.fcntl(file, linux.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(file, linux.F_SETLEASE, fcntl.F_RDLCK)
            fcntl.fcntl(file, linux.F_SETLEASE, fcntl.F_UNLCK)
    except OSError as error:
        return error.errno == errno.EAGAIN
    return False

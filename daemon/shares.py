"""The only way from a path in a request to a file outside the data folder."""

import errno
import os
import stat
from collections.abc import Sequence
from pathlib import Path

from cdcnet.base import linux


class Shares:
    def __init__(self, folders: Sequence[Path]) -> None:
        self.folders = folders
        self._prefixes = tuple(os.path.join(folder, "") for folder in folders)

    def covers(self, path: str) -> bool:
        """Whether the path leads into a share just now. Only opening it can be relied on."""
        return os.path.join(os.path.realpath(path), "").startswith(self._prefixes)

    def open_file(self, path: str) -> int:
        return self._open(path, stat.S_IFREG)

    def open_folder(self, path: str) -> int:
        return self._open(path, stat.S_IFDIR)

    def _open(self, path: str, kind: int) -> int:
        """Ask the kernel where the path led, so that no symlink or race can leave a share."""
        refusal = OSError(errno.EPERM, "Not a file or folder under a --share folder", path)
        if not self._prefixes or "\0" in path:
            raise refusal
        handle = os.open(path, linux.O_PATH)
        try:
            pinned = f"/proc/self/fd/{handle}"
            is_inside = os.path.join(os.readlink(pinned), "").startswith(self._prefixes)
            if not is_inside or stat.S_IFMT(os.fstat(handle).st_mode) != kind:
                raise refusal
            return os.open(pinned, os.O_RDONLY)
        finally:
            os.close(handle)

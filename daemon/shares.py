"""The only way from a path in a request to a file outside the data folder, or to S3."""

import errno
import os
import re
import stat
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click

from cdcnet.base import linux
from cdcnet.base.errors import InputError
from cdcnet.io.s3 import urls


class Shares:
    def __init__(self, folders: Sequence[Path], shared_urls: Sequence[str] = ()) -> None:
        self.folders = folders
        self._urls = shared_urls
        self._prefixes = tuple(os.path.join(folder, "") for folder in folders)

    def covers(self, path: str) -> bool:
        """Whether the path leads into a share just now. Only opening it can be relied on."""
        return os.path.join(os.path.realpath(path), "").startswith(self._prefixes)

    def covers_url(self, url: str) -> bool:
        if urls.SCHEME in self._urls:
            return True
        is_under = any(urls.is_under(url, share) for share in self._urls)
        return is_under and not urls.may_lead_elsewhere(url)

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


class ShareType(click.Path):
    """A value of --share. In the environment, colons separate them, but for that of s3://."""

    def __init__(self) -> None:
        super().__init__(exists=True, file_okay=False, resolve_path=True, path_type=Path)

    def split_envvar_value(self, rv: str) -> Sequence[str]:
        return re.findall(r"(?:s3[an]?://|[^:])+", rv)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not urls.is_url(value := urls.respelled(value) if isinstance(value, str) else value):
            return super().convert(value, param, ctx)
        if value == urls.SCHEME:
            return value
        try:
            urls.parse(value)
        except InputError as error:
            self.fail(str(error), param, ctx)
        if not find_spec("boto3"):
            self.fail("s3:// needs boto3; run pip install 'cdcnet[s3]'", param, ctx)
        return value

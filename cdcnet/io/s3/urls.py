"""The names of objects and prefixes: s3://BUCKET/KEY. A key stands as it is, with no escapes."""

import os
import re
from typing import NamedTuple

from cdcnet.base.errors import InputError
from cdcnet.base.limits import MAX_KEY_BYTES

SCHEME = "s3://"
_BUCKET = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,254}")


class Location(NamedTuple):
    bucket: str
    key: str


def is_url(name: object) -> bool:
    return isinstance(name, str) and name.startswith(SCHEME)


def respelled(name: str) -> str:
    """Hadoop and Spark call the same store s3a:// and s3n://."""
    return re.sub(r"^s3[an]://", SCHEME, name)


def parse(url: str) -> Location:
    bucket, _, key = url.removeprefix(SCHEME).partition("/")
    if not _BUCKET.fullmatch(bucket):
        # It is not repeated, as other tools take keys and secrets in that place.
        raise InputError(
            "an s3:// name starts with a bucket, as in s3://BUCKET/KEY",
            "credentials go in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or in a profile",
        )
    try:
        is_too_long = len(key.encode()) > MAX_KEY_BYTES
    except UnicodeError:
        raise InputError(f"the key of {url!r:.80} is not UTF-8", "choose another") from None
    if is_too_long:
        raise InputError(f"the key of {url:.60}… is over {MAX_KEY_BYTES} bytes", "shorten it")
    return Location(bucket, key)


def is_prefix(url: str) -> bool:
    """Whether its very spelling says so. One with no slash at its end may be a prefix too."""
    return url.endswith("/") or not parse(url).key


def as_prefix(url: str) -> str:
    return url if url.endswith("/") else f"{url}/"


def is_under(url: str, other: str) -> bool:
    """s3://b/data has itself and s3://b/data/x under it, but not s3://b/data2."""
    return url == other or url.startswith(as_prefix(other))


def enclosing(url: str) -> list[str]:
    """The prefixes of s3://b/x/y/z, without their slashes, are s3://b/x and s3://b/x/y."""
    key_start = len(url) - len(parse(url).key)
    return [url[:at] for at in range(key_start + 1, len(url)) if url[at] == "/" != url[at - 1]]


def may_lead_elsewhere(url: str) -> bool:
    """S3 takes `..` in a key as letters, but other stores and proxies take it as a folder does."""
    return ".." in re.split(r"[/\\]", url)


def absolute(name: str | os.PathLike[str]) -> str:
    """A path or a URL, so that it means the same to another process."""
    return str(name) if is_url(name) else os.path.abspath(name)

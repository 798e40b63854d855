"""What cdcnet asks of a store, but for uploads in parts: to list, read, write and delete."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from cdcnet.base import files
from cdcnet.base.errors import StoreRefusalError, input_changed
from cdcnet.base.limits import MIB
from cdcnet.io.s3 import urls
from cdcnet.io.s3.requests import UNSUPPORTED, Requests
from cdcnet.model.objects import ListedObject

_RANGE_BYTES = 8 * MIB


class Download(NamedTuple):
    listed: ListedObject
    span: range
    path: Path  # This file exists.
    offset: int = 0  # The span goes here in it.


_READ_BYTES = MIB // 2
_MISSING = ("404", "NoSuchKey")
_ENCRYPTION = ("ServerSideEncryption", "SSEKMSKeyId", "BucketKeyEnabled")
_GRANTS = {
    "FULL_CONTROL": "GrantFullControl",
    "READ": "GrantRead",
    "READ_ACP": "GrantReadACP",
    "WRITE_ACP": "GrantWriteACP",
}


def etag_of(answer: Mapping[str, Any]) -> str:
    """Some stores put it in quotes in one answer and not in another."""
    return str(answer.get("ETag", "")).strip('"')


def _grants_of(acl: Mapping[str, Any]) -> dict[str, str]:
    """It is empty for the usual ACL, which a bucket that has ACLs turned off would refuse."""
    grants = [(one["Permission"], one["Grantee"]) for one in acl.get("Grants", ())]
    if all(who.get("ID") == acl.get("Owner", {}).get("ID", "") for _, who in grants):
        return {}
    named = {
        argument: [
            f'uri="{who["URI"]}"' if "URI" in who else f'id="{who.get("ID")}"'
            for granted, who in grants
            if granted == permission
        ]
        for permission, argument in _GRANTS.items()
    }
    return {argument: ", ".join(grantees) for argument, grantees in named.items() if grantees}


class ObjectStore(Requests):
    def find(self, url: str) -> ListedObject | None:
        found = self._head(url)
        return ListedObject(url, found["ContentLength"], etag_of(found)) if found else None

    def metadata(self, url: str) -> dict[str, str]:
        """It has the `ETag` too, and is empty if there is no such object."""
        head = self._head(url)
        found = {name.lower(): value for name, value in head.get("Metadata", {}).items()}
        return found | {"ETag": etag_of(head)} if head else {}

    def objects_under(self, prefix: str) -> Iterator[ListedObject]:
        bucket = urls.parse(prefix).bucket
        for page in self._pages(prefix):
            for one in page.get("Contents", ()):
                yield ListedObject(f"{urls.SCHEME}{bucket}/{one['Key']}", one["Size"], etag_of(one))

    def first_entries(self, prefix: str) -> list[str]:
        """The names just below it, as far as one answer has them. A folder's ends in a slash."""
        page, start = next(self._pages(prefix, Delimiter="/")), len(urls.parse(prefix).key)
        keys = [one["Key"] for one in page.get("Contents", ())]
        keys += [one["Prefix"] for one in page.get("CommonPrefixes", ())]
        return [key[start:] for key in keys if key[start:]]

    def read(self, listed: ListedObject, span: range, take: Callable[[bytes, int], object]) -> None:
        """Give `take` the bytes of this very version, in order, each time with their offset."""

        def fail() -> NoReturn:
            raise input_changed(listed.url)

        def read_rest(client: Any, bucket: str, key: str) -> None:
            nonlocal span
            wanted = f"{span.start}-{span.stop - 1}"
            answer = client.get_object(
                Bucket=bucket, Key=key, Range=f"bytes={wanted}", IfMatch=f'"{listed.etag}"'
            )
            with closing(answer["Body"]) as body:
                whole = f"bytes 0-{answer['ContentLength'] - 1}/{answer['ContentLength']}"
                # A store may ignore If-Match.
                if etag_of(answer) != listed.etag:
                    fail()
                if answer.get("ContentRange", whole) != f"bytes {wanted}/{listed.size}":
                    fail()
                while span:
                    if not (data := body.read(min(_READ_BYTES, len(span)))):
                        raise ConnectionError
                    take(data, span.start)
                    span = span[len(data) :]
                    self.check_wanted()
                body.read()  # Only then can the connection be used again.

        if span:
            refusals = (*_MISSING, "412", "PreconditionFailed", "InvalidRange")
            self.send("read", listed.url, read_rest, dict.fromkeys(refusals, fail))

    def download(self, wanted: Iterable[Download]) -> None:
        def fetch(one: Download) -> None:
            def take(data: bytes, offset: int) -> None:
                files.write_at(
                    descriptor, data, one.offset + offset - one.span.start, one.path.parent
                )

            descriptor = os.open(one.path, os.O_WRONLY)
            try:
                self.read(one.listed, one.span, take)
            finally:
                os.close(descriptor)

        ranges = (
            one._replace(span=one.span[at : at + _RANGE_BYTES], offset=one.offset + at)
            for one in wanted
            for at in range(0, len(one.span), _RANGE_BYTES)
        )
        self.each(fetch, ranges)

    def get(self, url: str) -> tuple[str, bytes]:
        """The ETag and the bytes of a small object. Both are empty if there is none."""

        def get(client: Any, bucket: str, key: str) -> tuple[str, bytes]:
            answer = client.get_object(Bucket=bucket, Key=key)
            with closing(answer["Body"]) as body:
                return etag_of(answer), body.read()

        # S3 may deny what is merely missing.
        is_missing = dict.fromkeys((*_MISSING, "AccessDenied"), lambda: ("", b""))
        return self.send("read", url, get, is_missing)

    def put(self, url: str, data: bytes, metadata: Mapping[str, str], etag: str | None) -> bool:
        """Returns False unless it had this `etag`, as for `send_if`."""

        def put(client: Any, bucket: str, key: str, **condition: str) -> bool:
            client.put_object(Bucket=bucket, Key=key, Body=data, Metadata=metadata, **condition)
            return True

        return bool(self.send_if("write", url, put, etag))

    def delete(self, objects: Iterable[str], etag: str | None = None) -> None:
        def delete(client: Any, bucket: str, key: str, **condition: str) -> None:
            client.delete_object(Bucket=bucket, Key=key, **condition)

        self.each(lambda url: self.send_if("delete", url, delete, etag), objects)

    def protection(self, url: str) -> dict[str, Any]:
        """The arguments that give a new object this one's KMS key and ACL, if those can be read."""

        def get_grants(client: Any, bucket: str, key: str) -> dict[str, str]:
            return _grants_of(client.get_object_acl(Bucket=bucket, Key=key))

        found: dict[str, Any] = {}
        with suppress(StoreRefusalError):
            if not (head := self._head(url)):
                return found
            if "SSEKMSKeyId" in head:
                found = {name: head[name] for name in _ENCRYPTION if name in head}
            found |= self.send("read", url, get_grants, dict.fromkeys(UNSUPPORTED, dict))
        return found

    def _head(self, url: str) -> dict[str, Any]:
        def head(client: Any, bucket: str, key: str) -> dict[str, Any]:
            return dict(client.head_object(Bucket=bucket, Key=key))

        def with_reason() -> dict[str, Any]:
            """The answer to a HEAD has no body, so only another request can tell its reason."""
            self.send("read", url, get_one_byte, dict.fromkeys((*_MISSING, "InvalidRange"), dict))
            return self.send("read", url, head, dict.fromkeys(_MISSING, dict))

        def get_one_byte(client: Any, bucket: str, key: str) -> dict[str, Any]:
            client.get_object(Bucket=bucket, Key=key, Range="bytes=0-0")["Body"].close()
            return {}

        answers: dict[str, Callable[[], dict[str, Any]]] = dict.fromkeys(_MISSING, dict)
        return self.send("read", url, head, answers | {"400": with_reason, "403": with_reason})

    def _pages(self, prefix: str, **arguments: str) -> Iterator[dict[str, Any]]:
        def list_page(client: Any, bucket: str, key: str) -> dict[str, Any]:
            return dict(client.list_objects_v2(Bucket=bucket, Prefix=key, **arguments))

        while True:
            yield (page := self.send("list", prefix, list_page))
            if not page.get("IsTruncated"):
                return
            arguments["ContinuationToken"] = page["NextContinuationToken"]

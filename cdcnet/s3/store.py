"""What cdcnet asks of a store, but for uploads in parts: to list, read, write and delete."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from typing import Any, NoReturn

from cdcnet.base.errors import JobError
from cdcnet.base.limits import MIB
from cdcnet.s3 import urls
from cdcnet.s3.requests import Requests
from cdcnet.specs.objects import ListedObject

_READ_BYTES = MIB // 2
_MISSING = ("404", "NoSuchKey")


def changed(url: str) -> JobError:
    return JobError(
        f"{url} changed during the job, so no output was written; run it again once nothing "
        "writes there"
    )


def _etag(answer: Mapping[str, Any]) -> str:
    """Some stores put it in quotes in one answer and not in another."""
    return str(answer.get("ETag", "")).strip('"')


class ObjectStore(Requests):
    def find(self, url: str) -> ListedObject | None:
        found = self._head(url)
        return ListedObject(url, found["ContentLength"], _etag(found)) if found else None

    def metadata(self, url: str) -> dict[str, str]:
        """It is empty if there is no such object."""
        found = self._head(url).get("Metadata", {})
        return {name.lower(): value for name, value in found.items()}

    def objects_under(self, prefix: str) -> Iterator[ListedObject]:
        bucket = urls.parse(prefix).bucket
        for page in self._pages(prefix):
            for one in page.get("Contents", ()):
                yield ListedObject(f"{urls.SCHEME}{bucket}/{one['Key']}", one["Size"], _etag(one))

    def first_entries(self, prefix: str) -> list[str]:
        """The names just below it, as far as one answer has them. A folder's ends in a slash."""
        page, start = next(self._pages(prefix, Delimiter="/")), len(urls.parse(prefix).key)
        keys = [one["Key"] for one in page.get("Contents", ())]
        keys += [one["Prefix"] for one in page.get("CommonPrefixes", ())]
        return [key[start:] for key in keys if key[start:]]

    def read(self, listed: ListedObject, span: range, take: Callable[[bytes, int], object]) -> None:
        """Give `take` the bytes of this very version, in order, each time with their offset."""

        def fail() -> NoReturn:
            raise changed(listed.url)

        def read_rest(client: Any, bucket: str, key: str) -> None:
            nonlocal span
            wanted = f"{span.start}-{span.stop - 1}"
            answer = client.get_object(
                Bucket=bucket, Key=key, Range=f"bytes={wanted}", IfMatch=f'"{listed.etag}"'
            )
            with closing(answer["Body"]) as body:
                whole = f"bytes 0-{answer['ContentLength'] - 1}/{answer['ContentLength']}"
                # A store may ignore If-Match.
                if _etag(answer) != listed.etag:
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

    def put_empty(self, url: str, metadata: Mapping[str, str] = {}) -> None:
        def put(client: Any, bucket: str, key: str) -> None:
            client.put_object(Bucket=bucket, Key=key, Body=b"", Metadata=dict(metadata))

        self.send("write", url, put)

    def delete(self, objects: Iterable[str]) -> None:
        def delete(client: Any, bucket: str, key: str) -> None:
            client.delete_object(Bucket=bucket, Key=key)

        is_gone = dict.fromkeys(_MISSING, lambda: None)
        self.each(lambda url: self.send("delete", url, delete, is_gone), objects)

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

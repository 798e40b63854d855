"""Uploads in parts. Any host can add to one, and the object appears only when it is completed."""

import io
import os
import secrets
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import IO, Any

from cdcnet.base.errors import CdcError, StoreRefusalError
from cdcnet.base.text import warn
from cdcnet.s3 import urls
from cdcnet.s3.store import ObjectStore
from cdcnet.specs.objects import Upload

_MARK = "cdcnet-upload"  # The object has it in its metadata, which shows which upload made it.
_GONE = ("NoSuchUpload", "404")


def planned(objects: Sequence[str]) -> list[Upload]:
    mark = secrets.token_hex(8)
    return [Upload(url, mark) for url in objects]


def start(store: ObjectStore, uploads: Sequence[Upload]) -> list[Upload]:
    """Returns them with their ids. If it fails, none is left pending."""
    started: dict[str, Upload] = {}
    tries: dict[str, int] = defaultdict(int)

    def create(upload: Upload, client: Any, bucket: str, key: str) -> None:
        tries[upload.url] += 1
        answer = client.create_multipart_upload(
            Bucket=bucket, Key=key, Metadata={_MARK: upload.mark}
        )
        started[upload.url] = upload._replace(id=answer["UploadId"])

    try:
        store.each(lambda one: store.send("write", one.url, partial(create, one)), uploads)
        with suppress(StoreRefusalError):  # A try that seemed to fail may have started one too.
            _abort_unknown(store, [one for one in started.values() if tries[one.url] > 1])
    except BaseException:
        abort_quietly(store, [started.get(one.url, one) for one in uploads if tries[one.url]])
        raise
    return [started[one.url] for one in uploads]


class _Body(io.RawIOBase):
    """A file that stops being sent once that is no longer wanted."""

    def __init__(self, store: ObjectStore, file: IO[bytes]) -> None:
        self._store = store
        self._file = file

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def read(self, size: int | None = -1) -> bytes:
        self._store.check_wanted()
        return self._file.read(-1 if size is None else size)


def send_part(store: ObjectStore, upload: Upload, number: int, file: IO[bytes]) -> str:
    """The part is the whole file. Returns its ETag."""

    def send(client: Any, bucket: str, key: str) -> str:
        file.seek(0)
        answer = client.upload_part(
            Bucket=bucket, Key=key, UploadId=upload.id, PartNumber=number, Body=_Body(store, file)
        )
        return str(answer["ETag"])

    return store.send("write", upload.url, send)


def complete(store: ObjectStore, upload: Upload) -> None:
    """It may be called again, as when its answer was lost."""

    def request(client: Any, bucket: str, key: str) -> None:
        parts = [{"PartNumber": n, "ETag": etag} for n, etag in enumerate(upload.etags, 1)]
        client.complete_multipart_upload(
            Bucket=bucket, Key=key, UploadId=upload.id, MultipartUpload={"Parts": parts}
        )

    def unless_done() -> None:
        if store.metadata(upload.url).get(_MARK) != upload.mark:
            store.send("write", upload.url, request)

    store.send("write", upload.url, request, dict.fromkeys(_GONE, unless_done))


def abort(store: ObjectStore, uploads: Sequence[Upload]) -> None:
    """One with no id may have been started by a host that was then lost."""
    store.each(partial(_abort, store), [one for one in uploads if one.id])
    _abort_unknown(store, [one for one in uploads if not one.id])


def abort_quietly(store: ObjectStore, uploads: Sequence[Upload]) -> None:
    """It is for a job that has failed already, whose own error is the one to report."""
    try:
        abort(store, uploads)
    except StoreRefusalError:
        pass  # Whoever may not write there has started nothing.
    except CdcError as error:
        warn([f"an upload may still be pending, and is paid for until it is aborted: {error}"])


def _abort(store: ObjectStore, upload: Upload) -> None:
    def request(client: Any, bucket: str, key: str) -> None:
        client.abort_multipart_upload(Bucket=bucket, Key=key, UploadId=upload.id)

    store.send("abort the upload of", upload.url, request, dict.fromkeys(_GONE, lambda: None))


def _abort_unknown(store: ObjectStore, uploads: Sequence[Upload]) -> None:
    """Abort the other uploads of these objects that have no part, and so no writer yet."""

    def abort_others(known: Upload) -> None:
        for other in list(_pending(store, known)):
            if other.id != known.id and not _has_parts(store, other):
                _abort(store, other)

    store.each(abort_others, uploads)


def _pending(store: ObjectStore, like: Upload) -> Iterator[Upload]:
    def request(client: Any, bucket: str, key: str) -> list[dict[str, str]]:
        return list(client.list_multipart_uploads(Bucket=bucket, Prefix=key).get("Uploads", ()))

    for one in store.send("list the uploads of", like.url, request):
        if one["Key"] == urls.parse(like.url).key:
            yield like._replace(id=one["UploadId"])


def _has_parts(store: ObjectStore, upload: Upload) -> bool:
    def request(client: Any, bucket: str, key: str) -> bool:
        answer = client.list_parts(Bucket=bucket, Key=key, UploadId=upload.id, MaxParts=1)
        return bool(answer.get("Parts"))

    return store.send("list the uploads of", upload.url, request, dict.fromkeys(_GONE, bool))

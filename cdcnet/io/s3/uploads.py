"""Uploads in parts. Any host can add to one, and the object appears only when it is completed."""

import io
import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import IO, Any

from cdcnet.base.errors import CdcError, StoreRefusalError
from cdcnet.base.text import warn
from cdcnet.io.s3 import urls
from cdcnet.io.s3.store import ObjectStore, etag_of
from cdcnet.model.objects import Upload

_MARK = "cdcnet-upload"  # The object has it in its metadata, which shows which upload made it.
_GONE = ("NoSuchUpload", "404")


def start(store: ObjectStore, uploads: Sequence[Upload], like: str | None) -> list[Upload]:
    """Returns them with their ids. If it fails, none is left pending.

    The objects will be as protected as the one that they are `like`.
    """
    protection = store.protection(like) if like else {}
    started: dict[str, Upload] = {}
    tries: dict[str, int] = defaultdict(int)

    def create(upload: Upload, client: Any, bucket: str, key: str) -> None:
        tries[upload.url] += 1
        answer = client.create_multipart_upload(
            Bucket=bucket, Key=key, Metadata={_MARK: upload.mark}, **protection
        )
        started[upload.url] = upload._replace(id=answer["UploadId"])

    def abort_strays() -> None:
        """A try that seemed to fail may have started one too."""
        if unsure := {url for url, count in tries.items() if count > (url in started)}:
            known = {one.id for one in started.values()}
            abort_unknown(store, min(unsure), lambda one: one.url in unsure and one.id not in known)

    try:
        store.each(lambda one: store.send("write", one.url, partial(create, one)), uploads)
        abort_strays()
    except BaseException:
        abort_quietly(store, list(started.values()))
        with suppress(CdcError):
            abort_strays()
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


def complete(store: ObjectStore, upload: Upload, replaced: str | None = None) -> str:
    """Returns the ETag in the answer. That is no proof, as S3 repeats it for a deleted object.

    It is empty if the upload is gone, or if the object was not `replaced`, as for `send_if`.
    """

    def request(client: Any, bucket: str, key: str, **condition: str) -> str:
        parts = [{"PartNumber": n, "ETag": etag} for n, etag in enumerate(upload.etags, 1)]
        answer = client.complete_multipart_upload(
            Bucket=bucket,
            Key=key,
            UploadId=upload.id,
            MultipartUpload={"Parts": parts},
            **condition,
        )
        if not etag_of(answer):  # S3 says 200 before it begins, so the answer was cut short.
            raise ConnectionError
        return etag_of(answer)

    return store.send_if("write", upload.url, request, replaced) or ""


def made_by(store: ObjectStore, upload: Upload) -> str:
    """Returns the object's ETag, if this upload has made it."""
    found = store.metadata(upload.url)
    return found["ETag"] if found.get(_MARK) == upload.mark else ""


def abort(store: ObjectStore, uploads: Sequence[Upload]) -> None:
    store.each(partial(_abort, store), uploads)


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


def abort_unknown(store: ObjectStore, url: str, is_ours: Callable[[Upload], bool]) -> None:
    """Abort uploads whose start was never answered. They have no part, and so no writer yet."""
    top, page = url.removesuffix(urls.parse(url).key), dict[str, str]()

    def request(client: Any, bucket: str, key: str) -> dict[str, Any]:
        prefix = key[: key.rfind("/") + 1]  # A directory bucket takes no other kind.
        return dict(client.list_multipart_uploads(Bucket=bucket, Prefix=prefix, **page))

    with suppress(StoreRefusalError):  # Listing them is optional.
        while True:
            answer = store.send("list the uploads of", url, request)
            found = (Upload(top + u["Key"], "", u["UploadId"]) for u in answer.get("Uploads", ()))
            abort(store, [one for one in found if is_ours(one) and not _has_parts(store, one)])
            if not answer.get("IsTruncated"):
                return
            names = ("KeyMarker", "UploadIdMarker")
            page = {name: answer[f"Next{name}"] for name in names if answer.get(f"Next{name}")}


def _has_parts(store: ObjectStore, upload: Upload) -> bool:
    def request(client: Any, bucket: str, key: str) -> bool:
        answer = client.list_parts(Bucket=bucket, Key=key, UploadId=upload.id, MaxParts=1)
        return bool(answer.get("Parts"))

    return store.send("list the uploads of", upload.url, request, dict.fromkeys(_GONE, bool))

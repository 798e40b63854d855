"""The object or the prefix that an output replaces, and the steps by which it does so.

All objects are uploaded before any is completed. One object then appears in one step. A prefix
cannot, so it has `_REPLACING` in place of `_SUCCESS` until all are there.
"""

import uuid
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Self

import msgspec
import xxhash

from cdcnet import formats
from cdcnet.base.errors import CdcError, InputError, StoreRefusalError
from cdcnet.base.limits import MAX_PARTS
from cdcnet.formats.base import Format
from cdcnet.formats.part_folders import (
    BEING_REPLACED,
    FORMAT_ATTRIBUTE,
    SUCCESS,
    part_name,
    require_only_output,
)
from cdcnet.s3 import uploads, urls
from cdcnet.s3.store import ObjectStore, changed
from cdcnet.sinks.assembly import part_suffix
from cdcnet.specs.objects import ListedObject, Upload

_MOST_OBJECTS = 4 * MAX_PARTS  # Each part may have a checksum, and a killed job leaves two sets.


def _state_of(objects: Sequence[ListedObject]) -> str:
    return xxhash.xxh3_64_hexdigest(msgspec.msgpack.encode(objects))


class ObjectTarget(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    url: str  # That of a prefix ends in a slash.
    # These two are set if the output is also an input. It must then stay in this state, and its
    # new parts get this tag in their names, so that the old ones can stay until they are all there.
    input_state: str = ""
    tag: str = ""

    @classmethod
    def named(cls, store: ObjectStore, given: str, parts: int | None) -> Self:
        """As for a folder, the name need not end in a slash where nothing else can be meant."""
        prefix = urls.as_prefix(given)
        if urls.is_prefix(given) or (parts and not formats.extension_of(given)):
            return cls(prefix)
        is_prefix = False
        with suppress(StoreRefusalError):  # The user may be allowed only the one or the other.
            is_prefix = bool(store.first_entries(prefix))
            is_prefix = is_prefix and not store.find(given)
        if is_prefix:
            return cls(prefix)
        if parts:
            raise InputError("--parts writes a prefix; name one, as in -o s3://BUCKET/PREFIX/")
        return cls(given)

    @property
    def is_prefix(self) -> bool:
        return self.url.endswith("/")

    @property
    def first_written(self) -> str:
        return self.url + BEING_REPLACED if self.is_prefix else self.url

    def require_no_object_above(self, store: ObjectStore) -> None:
        """S3 allows `a/b` beside `a`, but a store that keeps objects as files then damages `a`."""

        def check(url: str) -> None:
            found = None
            with suppress(StoreRefusalError):  # The user may have access to the output alone.
                found = store.find(url)
            if found and found.size:
                raise InputError(f"{url} is an object, and no prefix; choose another output")

        store.each(check, urls.enclosing(self.url))

    def earlier(self, store: ObjectStore) -> list[ListedObject]:
        """What it would replace. Raises InputError for a prefix that has other objects."""
        if not self.is_prefix:
            return list(filter(None, [store.find(self.url)]))
        listing = (one for one in store.objects_under(self.url) if one.url != self.url or one.size)
        found = list(islice(listing, _MOST_OBJECTS + 1))
        if len(found) > _MOST_OBJECTS:
            raise InputError(f"{self.url} has over {_MOST_OBJECTS:,} objects; choose a new prefix")
        names = {one.url.removeprefix(self.url) for one in found}
        require_only_output(self.url, names, lambda name: False)
        return found

    def holds_data(self, store: ObjectStore) -> bool:
        return any(one.size for one in self.earlier(store))

    def for_input(self, store: ObjectStore, names: Sequence[str]) -> Self:
        named = filter(urls.is_url, names)
        if not any(urls.is_under(self.url, one) or urls.is_under(one, self.url) for one in named):
            return self
        earlier = self.earlier(store)
        return type(self)(self.url, _state_of(earlier), str(uuid.uuid4()) if earlier else "")

    def uploads(self, output_format: Format, files: int) -> list[Upload]:
        """A prefix gets so many objects."""
        suffix = part_suffix(self.url, output_format)
        names = [part_name(n, suffix, self.tag) for n in range(files)] if self.is_prefix else [""]
        return uploads.planned([self.url + name for name in names])

    def prepare(self, store: ObjectStore) -> list[str]:
        """The last check before `commit`. Returns the objects that are to be replaced."""
        if not (self.is_prefix or self.input_state):
            return []
        earlier = self.earlier(store)
        if self.input_state and self.input_state != _state_of(earlier):
            raise changed(self.url)
        return [one.url for one in earlier]

    def commit(
        self, store: ObjectStore, sent: Sequence[Upload], earlier: Sequence[str], format_name: str
    ) -> None:
        """It may be called again, by another host too, and then goes on where it had stopped."""
        if not self.is_prefix:
            return uploads.complete(store, sent[0])
        marker, success = self.url + BEING_REPLACED, self.url + SUCCESS
        mark_finished = partial(
            store.put_empty, success, {f"cdcnet-{FORMAT_ATTRIBUTE}": format_name}
        )
        new = [upload.url for upload in sent]
        stale = sorted(set(earlier) - {marker, success, *new})
        store.put_empty(marker)
        try:
            store.delete([success] * (success in earlier))
            store.delete([] if self.tag else stale)
            store.each(partial(uploads.complete, store), sent)
        except (CdcError, KeyboardInterrupt):
            if self.tag or not earlier:  # Nothing is lost yet, so all can be as it was.
                with suppress(CdcError):
                    store.delete(new)
                    if marker not in earlier:
                        if earlier:
                            mark_finished()
                        store.delete([marker])
            raise
        store.delete(stale if self.tag else [])
        mark_finished()
        store.delete([marker])

"""Objects as files, and prefixes as folders, so that the rules for a folder hold for both."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from io import BufferedReader
from itertools import islice

from cdcnet.base.errors import InputError, StoreRefusalError, input_changed
from cdcnet.base.limits import MAX_LISTED_OBJECTS
from cdcnet.base.trees import Tree
from cdcnet.formats.part_folders import BEING_REPLACED, SUCCESS, tags_in
from cdcnet.formats.readers import Reader
from cdcnet.io.s3 import urls
from cdcnet.io.s3.journal import Journal
from cdcnet.io.s3.store import ObjectStore
from cdcnet.model.objects import ListedObject
from cdcnet.model.records import Extent

_HADOOP_MARKER = "_$folder$"
_LEAST_READ_BYTES = 16 * 1024


class ObjectReader(Reader):
    """It is for a few small reads, as of a header and a footer, and keeps all that it fetches."""

    def __init__(self, store: ObjectStore, listed: ListedObject) -> None:
        super().__init__([Extent(listed.url, listed.size)])
        self._store = store
        self._listed = listed
        self._fetched: dict[int, bytearray] = {}

    def read_extent(self, index: int, target: memoryview, offset: int) -> None:
        while target:
            start, data = self._fetched_at(offset) or self._fetch(offset, len(target))
            piece = memoryview(data)[offset - start :][: len(target)]
            target[: len(piece)] = piece
            target, offset = target[len(piece) :], offset + len(piece)

    def _fetched_at(self, offset: int) -> tuple[int, bytearray] | None:
        having = (one for one in self._fetched.items() if 0 <= offset - one[0] < len(one[1]))
        return next(having, None)

    def _fetch(self, offset: int, length: int) -> tuple[int, bytearray]:
        span, data = range(self.size)[offset:][: max(length, _LEAST_READ_BYTES)], bytearray()
        self._store.read(self._listed, span, lambda more, _: data.extend(more))
        self._fetched[offset] = data
        return offset, data


def _listing(store: ObjectStore, prefix: str) -> list[ListedObject]:
    found = list(islice(store.objects_under(prefix), MAX_LISTED_OBJECTS + 1))
    if len(found) > MAX_LISTED_OBJECTS:
        raise InputError(
            f"{prefix} has over {MAX_LISTED_OBJECTS:,} objects",
            "name a longer prefix, or join some",
        )
    return found


def _parent(url: str) -> str:
    return url[: url.rindex("/", 0, -1) + 1]


def _of_finished_outputs(store: ObjectStore, found: Sequence[ListedObject]) -> list[ListedObject]:
    """Leaves out the parts that a journal hides, in each prefix that is being replaced."""
    by_folder: dict[str, dict[str, ListedObject]] = defaultdict(dict)
    for one in found:
        by_folder[_parent(one.url)][one.url.removeprefix(_parent(one.url))] = one
    for folder, objects in by_folder.items():
        listed = objects.get(BEING_REPLACED)
        # A listing takes several requests, so a journal may have come after its first.
        if listed or len(tags_in(objects)) > 1:
            etag, body = store.get(folder + BEING_REPLACED)
            if etag != (listed.etag if listed else ""):
                raise input_changed(folder)
            journal, parts = Journal.decode(body), {n for n in objects if n.startswith("part-")}
            if journal and (shown := journal.visible(parts, SUCCESS in objects)):
                for name in {BEING_REPLACED} | parts.difference(shown):
                    del objects[name]
    return [one for objects in by_folder.values() for one in objects.values()]


class ObjectTree(Tree):
    """It lists the names that are URLs, once. Other names are files."""

    def __init__(self, store: ObjectStore, named: Sequence[str]) -> None:
        self.store = store
        self.objects: dict[str, ListedObject] = {}
        self._entries: dict[str, set[str]] = defaultdict(set)
        wanted = list(dict.fromkeys(filter(urls.is_url, named)))
        found = dict(zip(wanted, store.each(self._look_up, wanted), strict=True))
        # These are as they were given, but each prefix ends in a slash.
        self.named = [self._add(*found[name]) if name in found else name for name in named]

    @property
    def prefixes(self) -> list[str]:
        return [name for name in self.named if urls.is_url(name) and name.endswith("/")]

    def is_folder(self, name: str) -> bool:
        return name.endswith("/") if urls.is_url(name) else super().is_folder(name)

    def entries(self, folder: str) -> list[str]:
        if not urls.is_url(folder):
            return super().entries(folder)
        if not folder.startswith(tuple(self.prefixes)):
            with suppress(StoreRefusalError):  # The user may have access to the input alone.
                return self.store.first_entries(folder)
            return []
        return sorted(self._entries[folder], key=lambda entry: (entry.rstrip("/"), entry))

    def outwards(self, folder: str) -> Iterator[str]:
        if not urls.is_url(folder):
            yield from super().outwards(folder)
        while urls.is_url(folder) and folder != urls.SCHEME:
            yield folder
            folder = _parent(folder)

    def folder_of(self, file: str) -> str:
        return _parent(file) if urls.is_url(file) else super().folder_of(file)

    def open(self, file: str) -> BufferedReader:
        if not urls.is_url(file):
            return super().open(file)
        return ObjectReader(self.store, self.objects[file]).open(0)

    def attribute(self, file: str, name: str) -> str | None:
        if not urls.is_url(file):
            return super().attribute(file, name)
        with suppress(StoreRefusalError):
            return self.store.metadata(file).get(f"cdcnet-{name}")
        return None

    def _look_up(self, url: str) -> tuple[str, list[ListedObject]]:
        prefix = urls.as_prefix(url)
        try:
            if not urls.is_prefix(url) and (listed := self.store.find(url)):
                # Some tools mark a folder by an empty object of its name.
                with suppress(StoreRefusalError):
                    if not listed.size and (found := _listing(self.store, prefix)):
                        return prefix, found
                return url, [listed]
        except StoreRefusalError:
            # Access to data/ is none to data, and S3 may deny what is merely missing.
            with suppress(StoreRefusalError):
                if found := _listing(self.store, prefix):
                    return prefix, found
            raise
        found = _listing(self.store, prefix)
        if not found and urls.parse(url).key:
            raise InputError(
                f"cannot read {url}: there is no such object or prefix",
                "check the name, in which no * or % has a special meaning",
            )
        return prefix, found

    def _add(self, name: str, found: Sequence[ListedObject]) -> str:
        folders = {folder for one in found for folder in urls.enclosing(one.url)}
        for listed in _of_finished_outputs(self.store, found):
            url = listed.url
            if url.endswith("/") and listed.size:
                raise InputError(f"{url} has data under a folder's name", "give it another key")
            if listed.size or not (url.endswith(("/", _HADOOP_MARKER)) or url in folders):
                self.objects[url] = listed
                while url != name:
                    self._entries[folder := _parent(url)].add(url[len(folder) :])
                    url = folder
        return name

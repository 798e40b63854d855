"""The `_REPLACING` of a prefix. It says who is replacing the parts, and which ones do not count."""

from collections.abc import Iterable

import msgspec

from cdcnet.model.objects import Upload


class Journal(msgspec.Struct, frozen=True):
    owner: str  # This is the mark of the uploads.
    # These are the new parts until all are there, and from then on the old ones.
    hidden: frozenset[str]
    format: str  # The other parts have this one.
    uploads: tuple[Upload, ...] = ()  # The next owner aborts these, so that they cannot appear.
    is_decided: bool = False  # All that is left to do is to delete what is hidden.

    is_first: bool = False  # The prefix was empty, so the new parts have plain names.

    @classmethod
    def decode(cls, data: bytes) -> "Journal | None":
        """Returns None for a marker that says nothing."""
        try:
            return msgspec.json.decode(data, type=cls)
        except msgspec.DecodeError:
            return None

    def encode(self) -> bytes:
        return msgspec.json.encode(self, order="deterministic")

    def came_late(self, is_finished: bool) -> bool:
        """Whether the prefix was filled just before this was written, perhaps under these names."""
        return self.is_first and is_finished and not self.is_decided

    def visible(self, names: Iterable[str], is_finished: bool) -> list[str]:
        """A committer that woke up late may have hidden a finished output for a moment."""
        names = list(names)
        if self.came_late(is_finished):
            return names
        return [name for name in names if name not in self.hidden] or names * is_finished

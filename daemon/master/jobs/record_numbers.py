"""The number of each file's first record, in datasets that have been shuffled.

A random order numbers the records, so it must first count them. Only a dataset's first shuffle pays
for that pass over the data. A `put` cannot count them, as it does not parse most formats.
"""

from collections import OrderedDict
from collections.abc import Hashable

from cdcnet.daemon.master.jobs.placement import Placement
from cdcnet.specs.records import FormatSpec

_MOST_DATASETS = 64


def _key(placed: Placement, read_as: FormatSpec) -> Hashable:
    """A folder is one version of a dataset, which never changes."""
    return placed.folder, repr(read_as)


class RecordNumbers:
    def __init__(self) -> None:
        self._known: OrderedDict[Hashable, list[int]] = OrderedDict()

    def recall(self, placed: Placement, read_as: FormatSpec) -> list[int] | None:
        return self._known.get(_key(placed, read_as))

    def remember(self, placed: Placement, read_as: FormatSpec, first_records: list[int]) -> None:
        """Only a verified attempt may say so, as a damaged replica could have been miscounted."""
        if placed.is_dataset and first_records:
            self._known[key := _key(placed, read_as)] = first_records
            self._known.move_to_end(key)
            if len(self._known) > _MOST_DATASETS:
                self._known.popitem(last=False)

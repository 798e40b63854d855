"""A key's values, as a user's `reduce` and `combine` get them."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from operator import length_hint
from typing import Any, Self

from cdcnet.base.errors import JobError
from cdcnet.base.limits import MAX_KEPT_VALUE_BYTES

_OVERHEAD_BYTES = 48  # A small bytes object in a list costs this much more.
_MOST_PASSES = 1000
_TOO_MANY = (
    f"this key has over {MAX_KEPT_VALUE_BYTES >> 20} MiB of values, so they can be read only once "
    "and have no len(); count them as you go, or start with `values = list(values)`"
)


class Values:
    """An iterator that also has a length, and starts again once it has been read to its end."""

    def __init__(
        self, kept: Sequence[Any], unpack: Callable[[Any], Any], more: Iterator[Any] | None = None
    ) -> None:
        """`more` are those that there was no room to keep."""
        self._kept = kept
        self._unpack = unpack
        self._more = more
        self._passes = 0
        self._begin()

    @classmethod
    def of_packed(cls, packed: Iterator[bytes], unpack: Callable[[bytes], Any]) -> Self:
        kept, size = [], 0
        for value in packed:
            kept.append(value)
            size += len(value) + _OVERHEAD_BYTES
            if size > MAX_KEPT_VALUE_BYTES:
                return cls(kept, unpack, packed)
        return cls(kept, unpack)

    def __next__(self) -> Any:
        return next(self._rest)

    def __iter__(self) -> Iterator[Any]:
        if self._has_ended:
            if self._more is not None:
                raise JobError(_TOO_MANY)
            if self._passes >= _MOST_PASSES:  # a loop that waits for them to run out never ends
                raise JobError(
                    f"the values were read {_MOST_PASSES} times",
                    "to read them in batches, take `values = iter(values)` first, and for so many "
                    "passes, `list(values)`",
                )
            self._begin()
        return self._rest

    def __len__(self) -> int:
        if self._more is not None:
            raise TypeError(_TOO_MANY)  # which list() takes as "length unknown"
        return len(self._kept)

    def __bool__(self) -> bool:
        return True

    def _begin(self) -> None:
        self._passes += 1
        # Not a flag on this object, which would make a cycle for the collector to find.
        self._end = iter([None])
        values = map(self._unpack, chain(self._kept, self._more or ()))
        self._rest = chain(values, filter(None, self._end))

    @property
    def _has_ended(self) -> bool:
        return not length_hint(self._end)

"""`Records`: any records by their numbers, as PyTorch's map-style datasets have them."""

import os
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, pairwise
from math import isclose, isfinite
from numbers import Integral, Real
from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray

from cdcnet.base.arrays import Ints
from cdcnet.base.errors import InputError
from cdcnet.client.batches import Release
from cdcnet.client.cluster import Cluster, identity_of
from cdcnet.client.connect import connect
from cdcnet.client.keywords import FormatArguments, PathName, Paths
from cdcnet.client.options import column_names, parse_options, whole_number
from cdcnet.client.records.views import Joined, Numbered, Scrambled, Selected
from cdcnet.io.sources.names import names_of
from cdcnet.model.fields import DATASET_PREFIX, MOST_SEED, dataset_name
from cdcnet.model.options import ReadOptions

_MOST_MIXED_RECORDS = 1 << 48
_ITERATED_RECORDS = 64


class Records:
    """The records of "cdc:NAME", of an array, or of files, which need no daemon.

    `peers` is a hosts list or a cluster. Files also take `format` and the other reading options.
    """

    def __init__(
        self,
        source: Paths | NDArray[Any],
        *,
        columns: Sequence[str] | None = None,
        peers: PathName | Cluster | None = None,
        **reading: Unpack[FormatArguments],
    ) -> None:
        options = parse_options(reading, FormatArguments, "Records").reading
        self._numbered = _open(source, column_names(columns) or [], peers, options)

    def __repr__(self) -> str:
        return f"<Records: {len(self):,} of {self._numbered.label}>"

    def __len__(self) -> int:
        return self._numbered.size

    def __getitem__(self, index: Any) -> Any:
        """One record, or for several indices or a slice what `take` gives."""
        is_one = not isinstance(index, slice | list | range) and not np.ndim(index)
        return self.__getitems__([index])[0] if is_one else self.take(index)

    def __getitems__(self, indices: Sequence[int]) -> list[Any]:
        """A DataLoader asks for all the records of a batch at once."""
        return self._numbered.batching.items(self.take(indices))

    def __iter__(self) -> Iterator[Any]:
        for start in range(0, len(self), _ITERATED_RECORDS):
            yield from self.__getitems__(range(len(self))[start : start + _ITERATED_RECORDS])

    def take(self, indices: Sequence[int] | NDArray[Any] | slice) -> Any:
        """These records as one batch, of the kind that `cluster.read` gives."""
        return self._numbered.batching.of_bare(*self._numbered.start(self._numbers(indices))())

    def select(self, indices: Sequence[int] | NDArray[Any] | slice) -> "Records":
        """A view of these records, in this order. A mask selects those where it is true."""
        if isinstance(indices, slice):
            indices = range(len(self))[indices]
        is_plain = isinstance(indices, range) and all(
            0 <= end < len(self) for end in (*indices[:1], *indices[-1:])
        )
        chosen = (
            indices if is_plain and isinstance(indices, range) else self._numbers(indices).copy()
        )
        return _view(Selected(self._numbered, chosen))

    def split(self, fractions: Sequence[float], seed: int = 0) -> list["Records"]:
        """Views that share out the records at random, in these fractions or counts."""
        size, seed = len(self), whole_number("seed", seed, 0, MOST_SEED)
        shares = _weights("fractions", fractions)
        are_counts = all(isinstance(one, Integral) for one in fractions) and sum(shares) == size
        if not (are_counts or isclose(sum(shares), 1, rel_tol=1e-6)):
            raise InputError(
                f"the fractions of a split add up to {sum(shares):g}",
                f"make that 1, or give counts that add up to {size:,}",
            )
        ends = [0, *(round(size * (part / (sum(shares) or 1))) for part in accumulate(shares))]
        places = (Scrambled(size, seed, range(*pair)) for pair in pairwise(ends))
        return [_view(Selected(self._numbered, some)) for some in places]

    def close(self) -> None:
        """Let the cluster drop its version now, and not only when it is no longer referred to."""
        self._numbered.close()

    def _numbers(self, indices: Any) -> Ints:
        size = len(self)
        try:
            numbers = np.asarray(range(size)[indices] if isinstance(indices, slice) else indices)
        except ValueError:  # They are lists of several lengths.
            numbers = np.empty((0, 0))
        if numbers.dtype == bool and numbers.shape == (size,):
            return np.flatnonzero(numbers)
        if numbers.ndim != 1 or (numbers.size and numbers.dtype.kind not in "iu"):
            raise InputError(
                f"records are taken by a list of whole numbers, and not by {indices!r:.60}",
                "give a DataLoader a Sampler as `batch_sampler`, or with `batch_size=None`",
            )
        least, most = (int(numbers.min()), int(numbers.max())) if numbers.size else (0, -1)
        if least < -size or most >= size:
            raise IndexError(f"there is no record {most if most >= size else least} among {size:,}")
        numbers = np.ascontiguousarray(numbers, np.int64)
        return numbers % size if least < 0 else numbers


def mix(weighted: Sequence[tuple[Records, float]], seed: int = 0) -> Records:
    """A view in which each has a share by its weight. All come whole, so some are repeated."""
    seed, pairs = whole_number("seed", seed, 0, MOST_SEED), list(weighted)
    if not all(
        isinstance(one, tuple | list) and len(one) == 2 and isinstance(one[0], Records)
        for one in pairs
    ):
        raise InputError(
            "mix takes pairs of Records and a weight", "write [(code, 0.7), (web, 0.3)]"
        )
    weights = _weights("weights", [weight for _, weight in pairs])
    parts = [
        (one._numbered, weight / sum(weights))
        for (one, _), weight in zip(pairs, weights, strict=True)
        if weight
    ]
    if not parts or not all(part.size for part, _ in parts):
        raise InputError("a mix needs a weight above 0, and records for each such weight")
    if (total := max(part.size / share for part, share in parts)) > _MOST_MIXED_RECORDS:
        raise InputError(f"the mix would have {total:.3g} records", "raise its smallest weight")
    whole = Joined(
        [
            Selected(part, Scrambled(part.size, seed + 1 + number, range(round(total * share))))
            for number, (part, share) in enumerate(parts)
        ]
    )
    return _view(Selected(whole, Scrambled(whole.size, seed, range(whole.size))))


def _weights(name: str, given: Any) -> list[float]:
    weights = list(given) if isinstance(given, Iterable) else []
    if not (
        weights
        and all(isinstance(one, Real) and isfinite(one) and float(one) >= 0 for one in weights)
    ):
        raise InputError(f"the {name} must be numbers of 0 or more, not {given!r:.60}")
    return list(map(float, weights))


def _open(
    source: object, columns: Sequence[str], peers: PathName | Cluster | None, options: ReadOptions
) -> Numbered:
    is_held = hasattr(source, "__array__") or hasattr(source, "__arrow_c_stream__")
    if is_held and not isinstance(source, np.ndarray):
        raise InputError(
            f"Records takes no {type(source).__name__}", "give a numpy array, or save it as Parquet"
        )
    names = [] if is_held else names_of(source)
    stored = [name for name in names if name.startswith(DATASET_PREFIX)]
    if names and not stored:
        from cdcnet.client.records.local import InFiles

        return InFiles(names, options, columns)
    if options != ReadOptions():
        raise InputError(
            "an array or a dataset has its format already", "leave out the reading options"
        )
    if isinstance(source, np.ndarray):
        from cdcnet.client.records.local import InArray

        return InArray(source, columns)
    if stored != names:
        raise InputError(
            "Records takes either files or datasets", "put the files, or use cdcnet.mix"
        )
    from cdcnet.client.records.stored import open_dataset

    identity = identity_of(peers if isinstance(peers, Cluster) else connect(peers))
    datasets = [open_dataset(identity, dataset_name(name), columns) for name in names]
    return Joined(datasets) if datasets[1:] else datasets[0]


def _view(numbered: Numbered) -> Records:
    records = Records.__new__(Records)
    records._numbered = numbered
    return records


def opened(given: object, peers: PathName | Cluster | None) -> tuple[Numbered, Release]:
    """It is Records or a dataset's name. Only what this opens is closed by the function."""
    if isinstance(given, Records):
        return given._numbered, lambda waits: None
    if isinstance(given, str):
        try:
            numbered = _open(DATASET_PREFIX + dataset_name(given), [], peers, ReadOptions())
            return numbered, numbered.close
        except InputError:
            if not os.path.isfile(given):
                raise
    raise InputError(
        f"{given!r:.40} is no dataset's name", "give files or an array as cdcnet.Records(...)"
    )

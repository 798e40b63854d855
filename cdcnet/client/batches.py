"""What `cluster.read` and `cluster.epoch` return."""

import weakref
from collections.abc import Callable, Generator, Iterator
from typing import Any, NoReturn, Self

from cdcnet.base.errors import InputError
from cdcnet.formats.batches import Batch, Batching

StartPass = Callable[[], Generator[Batch, None, None]]
Release = Callable[[bool], None]  # It is told whether it may wait.


class Batches(Iterator[Any]):
    """An iterator over batches of records.

    The cluster keeps them for it until it has ended, is closed, or is no longer referred to.
    """

    def __init__(
        self, description: str, release: Release, start: StartPass, count: int | None
    ) -> None:
        self._description = description
        self._release = release
        self._start = start
        self._count = count
        self._batches = start()
        self._finalizer = weakref.finalize(self, release, False)

    def __repr__(self) -> str:
        return f"<Batches: {self._description}{'' if self._finalizer.alive else ', closed'}>"

    def __next__(self) -> Any:
        try:
            return next(self._batches)
        except BaseException:
            self.close()
            raise

    def __reduce__(self) -> NoReturn:
        raise TypeError("batches cannot go to another process; call `read` or `epoch` there")

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        """How many batches an epoch gives this rank in all."""
        if self._count is None:
            raise TypeError("only an epoch knows how many batches it has")
        return self._count

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._finalizer()
        self._release(True)
        if not self._batches.gi_running:  # type: ignore[attr-defined]
            self._batches.close()


class ArrowBatches(Batches):
    """It is also a table for DuckDB, Polars and pyarrow. Each of their scans reads it all."""

    schema: Any

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any:
        import pyarrow

        if not self._finalizer.alive:
            raise InputError(f"{self._description} has been read or closed", "ask for it again")
        reader = pyarrow.RecordBatchReader.from_batches(self.schema, self._scan())
        return reader.__arrow_c_stream__(requested_schema)

    def _scan(self) -> Iterator[Batch]:
        """As a method, it keeps this object, and so its session, for as long as it is used."""
        yield from self._start()


def batches_of(
    batching: Batching,
    description: str,
    release: Release,
    start: StartPass,
    count: int | None = None,
) -> Batches:
    if batching.arrow_schema is None:
        return Batches(description, release, start, count)
    batches = ArrowBatches(description, release, start, count)
    batches.schema = batching.arrow_schema
    return batches

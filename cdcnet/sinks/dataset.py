"""A stored dataset. Each part stays on the worker that made it, and others get copies."""

from typing import Annotated

from msgspec import Meta

from cdcnet.formats.base import Format
from cdcnet.sinks.base import Delivery, Output, Sink, VersionCheck
from cdcnet.sources.base import Context, Input
from cdcnet.specs.fields import DATASET_PREFIX, Folder, Name, dataset_name
from cdcnet.specs.options import DEFAULT_COPIES, Options


class DatasetSink(Sink, frozen=True):
    kind = "dataset"
    takes_copies = True
    needs_client = False

    name: Name
    copies: Annotated[int, Meta(ge=1)] | None = None
    replaces: Folder | None = None  # The job read this version of the name, so no other may go.

    @classmethod
    def claims(cls, given: object, options: Options) -> bool:
        return isinstance(given, str) and given.startswith(DATASET_PREFIX)

    @classmethod
    def open_output(cls, given: object, context: Context) -> Output:
        return _DatasetOutput(dataset_name(given), context)

    @property
    def target(self) -> str:
        return DATASET_PREFIX + self.name

    def copies_on(self, workers: int) -> int:
        return self.copies or min(DEFAULT_COPIES, workers)

    def check(self, catalog: VersionCheck) -> None:
        catalog.require_unchanged(self.name, self.replaces)

    async def deliver(self, delivery: Delivery) -> None:
        await delivery.store(self.name, self.replaces)


class _DatasetOutput(Output):
    def __init__(self, name: str, context: Context) -> None:
        self.name = DATASET_PREFIX + name
        self._dataset = name
        self._copies = context.options.copies
        self._datasets = context.datasets()

    def holds_data(self) -> bool:
        return self._datasets.exists(self._dataset)

    def sink_for(self, output_format: Format, job_input: Input) -> Sink:
        return DatasetSink(self._dataset, self._copies, job_input.versions_read.get(self._dataset))

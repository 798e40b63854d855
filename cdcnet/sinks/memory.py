"""The caller's memory, for a result that is returned as an array or a table."""

from collections.abc import Sequence

from cdcnet.base.arrays import Buffer
from cdcnet.formats.base import Format
from cdcnet.sinks.base import Output, PartWriter, Sink
from cdcnet.sources.base import Input
from cdcnet.specs.records import WrittenPart


class MemorySink(Sink, frozen=True):
    kind = "memory"


class _Chunks(PartWriter):
    def __init__(self) -> None:
        self.chunks: list[Buffer] = []

    def write(self, chunk: Buffer, offset: int) -> None:
        self.chunks.append(chunk)


class MemoryOutput(Output):
    def __init__(self) -> None:
        self._written: dict[tuple[str, int], _Chunks] = {}
        self.records: list[Buffer] = []  # They are the result once the job has ended.

    def sink_for(self, output_format: Format, job_input: Input) -> Sink:
        return MemorySink()

    def open_part(self, attempt: str, number: int) -> PartWriter:
        writer = self._written[attempt, number] = _Chunks()
        return writer

    def receive(self, attempt: str, parts: Sequence[WrittenPart]) -> None:
        written, self._written = self._written, {}
        self.records = [chunk for part in parts for chunk in written[attempt, part.number].chunks]

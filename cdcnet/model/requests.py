"""What a client puts into the master's queue, and what comes of it.

The master stores these in its records of jobs. So a tag or a field is never renamed, and a new
field has a default.
"""

from typing import Self, TypeVar

import msgspec
from msgspec import Struct

from cdcnet.base import errors
from cdcnet.model.design import DesignSpec
from cdcnet.model.fields import Folder, JobId, Name, Node, Size
from cdcnet.model.job import Job, Packed
from cdcnet.model.options import Network, Settings
from cdcnet.model.records import FormatSpec
from cdcnet.model.report import Dataset, NetworkBytes, Repair, Report
from cdcnet.model.splits import DatasetVersion


class Tagged(Struct, frozen=True, forbid_unknown_fields=True, tag_field="type"):
    """One of a union."""


class Submit(Tagged, frozen=True, tag="submit"):
    job: Job


class Put(Tagged, frozen=True, tag="put"):
    name: Name
    source: Packed
    format: FormatSpec
    padding: Size  # So many bytes were added after the last record, to end it.
    settings: Settings
    replaces: Folder | None = None  # The client read this version of the name, so no other may go.
    kept: list[DatasetVersion] = []  # Their files stay where they are, and come before the source.
    appends: bool = False  # So do those that the name has when the put's turn comes.


class Export(Tagged, frozen=True, tag="export"):
    """Have the workers write a dataset, or one of its parts, to S3."""

    name: Name
    folder: Folder  # This is the version that the client saw.
    part: Size | None
    sink: Packed


class Remove(Tagged, frozen=True, tag="remove"):
    name: Name


class Restore(Tagged, frozen=True, tag="restore"):
    name: Name
    version: Folder | None


class RepairDataset(Tagged, frozen=True, tag="repair_dataset"):
    name: Name


class Probe(Tagged, frozen=True, tag="probe"):
    pass


class ChooseDesign(Tagged, frozen=True, tag="choose_design"):
    """It asks the planner about an input that has yet to be computed, on each of its holders."""

    sample: Job  # Its source is some of that input, which this node has.
    node: Node
    size: Size
    pieces: Size  # The input comes in so many, which cannot be cut.
    compute_s: float  # One worker would take so long for them all.


class Finished(Tagged, frozen=True, tag="finished"):
    report: Report


class DatasetStored(Tagged, frozen=True, tag="dataset_stored"):
    dataset: Dataset
    notes: list[str]
    job: str = ""
    network_bytes: NetworkBytes = NetworkBytes()
    queued_s: float = 0.0


class Done(Tagged, frozen=True, tag="done"):
    notes: list[str]


class Repaired(Tagged, frozen=True, tag="repaired"):
    repair: Repair


class ProbeResult(Tagged, frozen=True, tag="probe_result"):
    network: Network
    goodput: float  # bytes per second of one link
    map_rate: float  # bytes per second of one worker
    hub_goodput: float | None = None  # The master's link is measured where a hub may help.
    multicast_goodput: float | None = None  # It is given where multicast is slower than the link.


class DesignChosen(Tagged, frozen=True, tag="design_chosen"):
    design: DesignSpec


class Failure(Tagged, frozen=True, tag="failure"):
    kind: str
    cause: str = msgspec.field(name="text")
    number: int = 0
    remedy: str = ""

    @classmethod
    def of(cls, error: errors.CdcError) -> Self:
        kind = next(kind for kind in type(error).__mro__ if kind.__module__ == errors.__name__)
        number = getattr(error, "offset", getattr(error, "node", 0))
        return cls(kind.__name__, error.cause, number, error.remedy)

    def error(self) -> errors.CdcError:
        kind = getattr(errors, self.kind, None)
        if not (isinstance(kind, type) and issubclass(kind, errors.CdcError)):
            kind = errors.JobError
        if issubclass(kind, errors.BadRecordError | errors.NodeLostError):
            return kind(self.cause, self.number, self.remedy)
        error: errors.CdcError = kind(self.cause, self.remedy)
        return error


Request = Submit | Put | Export | Remove | Restore | RepairDataset | Probe | ChooseDesign
Result = Finished | DatasetStored | Done | Repaired | ProbeResult | DesignChosen | Failure
Expected = TypeVar("Expected", bound=Tagged)


def expect(result: Result | None, expected: type[Expected]) -> Expected:
    """Raises the job's error."""
    if isinstance(result, Failure):
        raise result.error()
    if not isinstance(result, expected):
        raise errors.ProtocolError(f"the master answered with {type(result).__name__}")
    return result


class Findings(Struct, frozen=True):
    """What the client has found out about the input. It belongs in the job's report."""

    read_as: str = ""
    notes: list[str] = []
    download_s: float = 0.0
    download_bytes: Size = 0


class Order(Tagged, frozen=True, tag="enqueue"):
    job: JobId  # The client draws it, so that it can ask for the job if the answer is lost.
    request: Request
    client: str = ""  # It is the same for all the commands of one user on one host.
    detaches: bool = False
    is_timed: bool = False  # The job is a measurement, so it gets the cluster to itself.
    findings: Findings = Findings()
    reads: list[str] = []  # These are the absolute paths and the URLs of its input.

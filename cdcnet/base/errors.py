"""Errors, named for what the caller can do about them."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self


class CdcError(Exception):
    """Base of every error that cdcnet raises on purpose."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(f"{cause}; {remedy}" if remedy else cause)
        self.cause = cause
        self.remedy = remedy

    def at(self, where: str) -> Self:
        """The same error, with its place before its cause."""
        error = type(self).__new__(type(self))
        vars(error).update(vars(self))
        CdcError.__init__(error, f"{where}: {self.cause}", self.remedy)
        return error


class InputError(CdcError):
    """The request or its data is wrong: correct it. cdcctl exits with 2."""


class ClusterError(CdcError):
    """The cluster cannot be reached or used: mend it and try again."""


class JobError(CdcError):
    """The job ran and failed. It committed no output."""


class BadRecordError(InputError):
    """A record cannot be read. The client turns `offset` into a file and a line."""

    def __init__(self, cause: str, offset: int, remedy: str = "") -> None:
        super().__init__(cause, remedy)
        self.offset = offset

    def moved(self, offset: int) -> "BadRecordError":
        return BadRecordError(self.cause, offset, self.remedy)

    def located(self, where: str) -> InputError:
        return InputError(self.cause, self.remedy).at(where)


class StoreRefusalError(InputError):
    """S3 refuses a request, and would do so again."""


class NodeLostError(ClusterError):
    """The connection to a node is gone."""

    def __init__(self, cause: str, node: int, remedy: str = "") -> None:
        super().__init__(cause, remedy)
        self.node = node


class ProtocolError(ClusterError):
    """The peer sent something that the protocol does not allow."""


class MulticastError(ClusterError):
    """Multicast does not get through, or does not fit this design."""


class ReplicaError(JobError):
    """A host has other bytes of a file than the job is to read."""


class DecodingError(ReplicaError):
    """The members of a group made different bytes of a V, from input that has not changed."""


class ReplacedError(JobError):
    """The version of a dataset that the client had looked up is gone. It can look again."""


class ProgramError(JobError):
    """A user's code raised. The message has its traceback, and so several lines."""


class KernelError(JobError):
    """A native kernel was given a table or a record that does not fit its buffer."""


_REMEDIES = {
    errno.ENOSPC: "free some space there, or use another disk",
    errno.EDQUOT: "free some space there, or raise the quota",
    errno.EACCES: "check its owner and permissions",
    errno.EROFS: "choose a folder that can be written",
    errno.ENOENT: "check the path",
    errno.EMFILE: "raise the limit on open files (ulimit -n)",
}


def from_os(error: OSError, kind: type[CdcError] = CdcError) -> CdcError:
    where = f"{error.filename}: " if error.filename else ""
    return kind(f"{where}{error.strerror or error}", _REMEDIES.get(error.errno or 0, ""))


def explain(error: OSError) -> str:
    """The path, the cause and, where one is known, the remedy."""
    return str(from_os(error))


def input_changed(name: str) -> ReplicaError:
    return ReplicaError(
        f"{name} changed during the job, so no output was written",
        "run it again once nothing writes there",
    )


@contextmanager
def os_errors_as(kind: type[CdcError], doing: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise from_os(error, kind).at(doing) from error


@contextmanager
def first_error() -> Iterator[None]:
    """Unwrap a nursery's group: the first failure is the cause, and the rest follow from it."""
    try:
        yield
    except BaseExceptionGroup as group:
        error: BaseException = (
            group.subgroup(KeyboardInterrupt) or group.subgroup(Exception) or group
        )
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        raise error from error.__cause__

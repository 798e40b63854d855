"""Errors, named for what the caller can do about them."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager


class CdcError(Exception):
    """Base of every error that cdcnet raises on purpose."""


class InputError(CdcError):
    """The request or its data is wrong: correct it. cdcctl exits with 2."""


class ClusterError(CdcError):
    """The cluster cannot be reached or used: mend it and try again."""


class JobError(CdcError):
    """The job ran and failed. It committed no output."""


class BadRecordError(InputError):
    """A record cannot be read. The client turns `offset` into a file and a line."""

    def __init__(self, message: str, offset: int) -> None:
        super().__init__(message)
        self.offset = offset


class StoreRefusalError(InputError):
    """S3 refuses a request, and would do so again."""


class NodeLostError(ClusterError):
    """The connection to a node is gone."""

    def __init__(self, message: str, node: int) -> None:
        super().__init__(message)
        self.node = node


class ProtocolError(ClusterError):
    """The peer sent something that the protocol does not allow."""


class MulticastError(ClusterError):
    """Multicast does not get through, or does not fit this design."""


class ReplicaError(JobError):
    """Two holders of one file mapped it to different bytes."""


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


def explain(error: OSError) -> str:
    """The path, the cause and, where one is known, the remedy."""
    where = f"{error.filename}: " if error.filename else ""
    remedy = _REMEDIES.get(error.errno or 0)
    return f"{where}{error.strerror or error}" + (f"; {remedy}" if remedy else "")


@contextmanager
def os_errors_as(kind: type[CdcError], doing: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise kind(f"{doing}: {explain(error)}") from error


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

"""A job as one value: a source, an operation, a sink, and the user's settings for its plan.

The value says all that is needed to run the job, so it can be sent, stored and run again. Sources,
operations and sinks come in kinds, and a job holds each as the name of its kind and its fields.
"""

from collections.abc import Iterable
from typing import ClassVar, Literal, TypeVar

import msgpack
import msgspec

from cdcnet.base.errors import InputError, ProtocolError
from cdcnet.model.fields import Size, Strict
from cdcnet.model.options import Settings
from cdcnet.model.records import FormatSpec


class Packed(msgspec.Struct, frozen=True, array_like=True, forbid_unknown_fields=True):
    """A source, an operation or a sink, in a form that a message can carry for any kind."""

    kind: str
    fields: bytes  # They are in msgpack.


class Packable(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The base of sources, operations and sinks."""

    kind: ClassVar[str]  # This name is sent and stored, so a class can be renamed, but not it.

    def packed(self) -> Packed:
        plain = msgspec.to_builtins(self, builtin_types=(bytes,))
        return Packed(self.kind, msgpack.packb(plain, unicode_errors="surrogateescape"))


Value = TypeVar("Value", bound=Packable)


def unpack(packed: Packed, known: Iterable[type[Value]], noun: str) -> Value:
    kind = next((one for one in known if one.kind == packed.kind), None)
    if kind is None:
        raise InputError(f"there is no {noun} {packed.kind!r:.60} here", "install it on every host")
    try:
        plain = msgpack.unpackb(packed.fields, max_ext_len=0, unicode_errors="surrogateescape")
        return msgspec.convert(plain, kind, builtin_types=(bytes,))
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise ProtocolError(f"the job's {noun} is malformed: {error!r:.200}") from None


class Partitioner(Strict, frozen=True):
    """How a job's result divides into parts. Without one, each worker makes one part.

    `hash` sends a record to the part of its key. `count` cuts the sorted records into near-equal
    runs. `each` has every worker cut its own so.
    """

    rule: Literal["hash", "count", "each"]
    parts: Size
    # Where parts belong on certain workers, an attempt has each one's first, and then the count.
    bounds: tuple[Size, ...] = ()


class Job(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    description: str  # `cdcctl jobs` and the logs show it.
    source: Packed
    format: FormatSpec  # It says how the source's bytes divide into records.
    operation: Packed
    sink: Packed
    settings: Settings = Settings()
    partitioner: Partitioner | None = None

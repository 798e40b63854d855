"""What a sample shows of a job's data, for the planner."""

from typing import Annotated

from msgspec import Meta, Struct

_Positive = Annotated[float, Meta(gt=0, le=1e12)]


class DataProfile(Struct, frozen=True):
    """Work is for each byte, in the bytes of kv16 that the same worker would map meanwhile.

    The defaults are those of kv16 itself.
    """

    expansion: _Positive = 1.0  # mapped bytes over those of the input
    most_expansion: _Positive | None = None  # in any part of the sample, if there was one
    record_bytes: _Positive = 20.0  # as mapped
    map_work: _Positive = 1.0  # This is the work for one byte of the input.
    sent_fraction: _Positive = 1.0  # This much of a mapped byte travels if nothing is compressed.
    compression: _Positive = 1.0  # Compressing makes that so many times smaller.
    compress_work: _Positive = 1.0  # This is the work for one mapped byte.
    expand_work: _Positive = 1.0
    clustering: Annotated[float, Meta(ge=0, le=1)] = 0.0  # 1 if a piece has one worker's keys only

"""The header of a coded message. No other module knows its layout.

It is made of little-endian 32-bit words, and the payload follows it:

    the prefix               id, how many bytes follow the prefix
    a note for each segment  length, CRC-32C; if it is the first of its V, each IV's length too

A copy that is *trimmed* for one receiver has only that receiver's note.
"""

from typing import NamedTuple

import numpy as np

from cdcnet.base._spans import Spans, copy, gather
from cdcnet.base.arrays import Buffer, Bytes, Flags, Ints, ranges, starts_of
from cdcnet.proto._walk import walk_messages

_WORD = np.dtype("<u4")
_ID, _FOLLOWING, _PREFIX_WORDS = range(3)
_LENGTH, _HASH, _NOTE_WORDS = range(3)
PREFIX_BYTES = _PREFIX_WORDS * _WORD.itemsize


def usual_header_bytes(receivers: int) -> int:
    """Returns the size of a header that lists one IV, for estimates."""
    return (_PREFIX_WORDS + _NOTE_WORDS * receivers + 1) * _WORD.itemsize


class Notes(NamedTuple):
    """What the headers of some messages say about their segments."""

    lengths: Ints
    hashes: Ints
    iv_lengths: Ints


class Headers:
    """Where each field is in the headers of some messages. It is the same in every round."""

    def __init__(self, segment_starts: Ints, listed_ivs: Ints, used: Flags) -> None:
        """Message m has the segments from `segment_starts[m]` up to the next message's.

        By segment, `listed_ivs` is how many IV lengths its note has, and `used` is whether this
        worker writes or reads that note.
        """
        # Places count words, with all the headers laid end to end.
        notes_before = starts_of(_NOTE_WORDS + listed_ivs)
        prefixes_before = _PREFIX_WORDS * np.arange(len(segment_starts))
        self._starts = notes_before[segment_starts] + prefixes_before
        notes = notes_before[:-1] + np.repeat(prefixes_before[1:], np.diff(segment_starts))
        self._notes = notes[used]
        self._iv_lengths = ranges(self._notes + _NOTE_WORDS, listed_ivs[used])
        self.sizes: Ints = np.diff(self._starts) * _WORD.itemsize
        # By segment, in bytes and within its message.
        starts_by_segment = np.repeat(self._starts[:-1], np.diff(segment_starts))
        self.note_offsets: Ints = (notes - starts_by_segment) * _WORD.itemsize
        self.note_sizes: Ints = np.diff(notes_before) * _WORD.itemsize

    def write(self, bundle: Bytes, starts: Ints, ids: Ints, notes: Notes) -> None:
        """Fill in the headers of messages that lie end to end, from `starts`."""
        words = np.empty(self._starts[-1], _WORD)
        words[self._notes + _LENGTH] = notes.lengths
        words[self._notes + _HASH] = notes.hashes
        words[self._iv_lengths] = notes.iv_lengths
        copy(Spans([words.view(np.uint8)]), Spans([bundle], starts[:-1], self.sizes))
        write_prefixes(bundle, starts, ids)

    def read(self, headers: Spans) -> Notes:
        words = gather(headers).view(_WORD).astype(np.int64)
        return Notes(
            words[self._notes + _LENGTH], words[self._notes + _HASH], words[self._iv_lengths]
        )


def write_prefixes(bundle: Bytes, starts: Ints, ids: Ints) -> None:
    words = np.empty((len(ids), _PREFIX_WORDS), _WORD)
    words[:, _ID] = ids
    words[:, _FOLLOWING] = np.diff(starts) - PREFIX_BYTES
    prefixes = Spans([bundle], starts[:-1], np.full(len(ids), PREFIX_BYTES))
    copy(Spans([words.ravel().view(np.uint8)]), prefixes)


def read_prefixes(bundle: Buffer) -> tuple[Ints, Ints]:
    """Returns where each message starts, followed by the bundle's size, and the messages' ids."""
    return walk_messages(bundle, PREFIX_BYTES, _ID * _WORD.itemsize, _FOLLOWING * _WORD.itemsize)

"""A user's module, loaded by name and turned into functions from bytes to bytes."""

import importlib.util
import json
import re
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import redirect_stderr, redirect_stdout
from importlib.metadata import entry_points
from io import StringIO
from itertools import chain, groupby, islice, starmap
from operator import itemgetter
from pathlib import Path
from typing import Any

import msgpack
import numpy as np
import xxhash

from cdcnet.base.errors import InputError, JobError
from cdcnet.base.limits import MAX_RECORD_BYTES
from cdcnet.engine.programs import HASH_BYTES
from cdcnet.engine.programs.values import Values
from cdcnet.formats import keyed
from cdcnet.formats.base import Format

_BATCH_GROUPS = 1024
# msgpack never uses this byte. After it comes a key as the job spelled it, with its value.
_WITH_KEY = b"\xc1"
_ESCAPES = str.maketrans({"\t": "\\t", "\n": "\\n", "\r": "\\r", "\\": "\\\\"})


def load(name: str, folders: Sequence[Path]) -> object:
    """The module `name`.py in an allowed folder, or the object of an installed entry point."""
    for folder in folders if re.fullmatch(r"[\w-]+", name) else ():
        path = folder / f"{name}.py"
        if path.is_file() and path.resolve().is_relative_to(folder):
            spec = importlib.util.spec_from_file_location(f"cdcnet_job_{name}", path)
            assert spec and spec.loader
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            sys.path.append(str(folder))
            spec.loader.exec_module(module)
            return module
    installed = entry_points(group="cdcnet.jobs")
    if name not in installed.names:
        known = {path.stem for folder in folders for path in folder.glob("*.py")} | installed.names
        raise InputError(
            f"there is no job {name!r} on the workers",
            f"they have {', '.join(sorted(known))}. Install it on every worker, or put it in a "
            "folder that their --jobs allows",
        )
    return installed[name].load()


def _plain(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(
        f"keys and values are None, booleans, 64-bit numbers, strings, bytes, and lists, tuples or "
        f"dicts of those; {value!r:.60} is none of them"
    )


def _canonical(key: object, keeps_bools: bool = False) -> object:
    """Keys that Python holds equal must hash alike, and 1, 1.0 and True are equal."""
    if isinstance(key, np.generic):
        key = key.item()
    if isinstance(key, tuple | list):
        return [_canonical(part, keeps_bools) for part in key]
    if isinstance(key, dict):
        raise TypeError("a dict cannot be a key; use a tuple")
    if isinstance(key, bool) and not keeps_bools:
        return int(key)
    return int(key) if isinstance(key, float) and key.is_integer() and abs(key) < 2**63 else key


def _unpack(data: bytes, lists: bool) -> Any:
    return msgpack.unpackb(
        data, use_list=lists, strict_map_key=False, unicode_errors="surrogateescape"
    )


def _value(packed: bytes) -> Any:
    return _unpack(packed[1:], True)[1] if packed.startswith(_WITH_KEY) else _unpack(packed, True)


def _group(key: bytes, pairs: Iterator[tuple[bytes, bytes]]) -> tuple[Any, Values]:
    """As in a dict, the key is spelled as it was at first."""
    _, first = next(pairs)
    values = Values.of_packed(chain([first], map(itemgetter(1), pairs)), _value)
    if first.startswith(_WITH_KEY):
        return _unpack(first[1:], False)[0], values
    return _unpack(key[HASH_BYTES:], False), values


def _cell(value: object) -> str:
    if isinstance(value, bytes):
        value = value.decode(errors="surrogateescape")
    if isinstance(value, str):
        return value.translate(_ESCAPES)
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"), default=_jsonable)


def _jsonable(value: object) -> object:
    return value.decode(errors="surrogateescape") if isinstance(value, bytes) else _plain(value)


class Program:
    def __init__(self, name: str, module: object, input_format: Format) -> None:
        self._format = input_format
        self._module = module
        self._pack: Callable[[object], bytes] = msgpack.Packer(
            default=_plain, unicode_errors="surrogateescape"
        ).pack
        self._checked = False
        for step in ("map", "reduce"):
            if not (hasattr(module, step) or hasattr(module, f"{step}_batch")):
                raise InputError(f"the job {name} defines neither {step} nor {step}_batch")

    def map(self, data: bytes) -> bytes:
        mapped = self._map(data)
        if data and not self._checked:
            # With one holder there is no replica to compare with, so the first batch runs twice.
            self._checked = True
            with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
                again = self._map(data)
            if again != mapped:
                raise JobError(
                    "its map is not deterministic: it gave two results for the same records. Avoid "
                    "random numbers, clocks, and state kept between calls"
                )
        return mapped

    def reduce(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        pairs = (pair for chunk in chunks for pair in keyed.unpack(chunk))
        groups = starmap(_group, groupby(pairs, itemgetter(0)))
        results = self._apply("reduce", groups)
        while batch := list(islice(results, _BATCH_GROUPS)):
            lines = "".join([f"{_cell(key)}\t{_cell(value)}\n" for key, value in batch])
            yield lines.encode(errors="surrogateescape")

    def _map(self, data: bytes) -> bytes:
        records = self._format.records(data)
        if not len(records):
            return b""
        module: Any = self._module
        if hasattr(module, "map_batch"):
            pairs = module.map_batch(records)
        else:
            pairs = (pair for record in records for pair in module.map(record) or ())
        if hasattr(module, "combine") or hasattr(module, "combine_batch"):
            values = defaultdict(list)
            for key, value in pairs:
                values[tuple(key) if isinstance(key, list) else key].append(value)
            pairs = self._apply(
                "combine", ((key, Values(its, lambda one: one)) for key, its in values.items())
            )
        return keyed.pack(self._encode(key, value) for key, value in pairs)

    def _apply(self, step: str, groups: Iterable[tuple[Any, Any]]) -> Iterator[tuple[Any, Any]]:
        """Call `step(key, values)` on each group, or `step_batch` on lists of groups."""
        if batched := getattr(self._module, f"{step}_batch", None):
            listed = ((key, list(values)) for key, values in groups)
            while batch := list(islice(listed, _BATCH_GROUPS)):
                yield from batched(batch)
        else:
            function = getattr(self._module, step)
            yield from ((key, function(key, values)) for key, values in groups)

    def _encode(self, key: object, value: object) -> tuple[bytes, bytes]:
        packed_key = self._pack(key if type(key) is str else _canonical(key))
        packed_value = self._pack(value)
        if type(key) not in (str, int):
            spelled = _canonical(key, keeps_bools=True)
            if self._pack(spelled) != packed_key:
                packed_value = _WITH_KEY + self._pack([spelled, value])
        if len(packed_key) + len(packed_value) > MAX_RECORD_BYTES:
            raise JobError(
                f"a key and its value are over the limit of {MAX_RECORD_BYTES >> 20} MiB"
            )
        return xxhash.xxh3_64_digest(packed_key) + packed_key, packed_value

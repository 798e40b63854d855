"""A folder of parts, as cdcnet, Hadoop and Spark write one: how it is known, and what it holds."""

import json
import os
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from cdcnet import formats
from cdcnet.base import machine
from cdcnet.base.errors import InputError
from cdcnet.base.limits import MAX_RECORD_BYTES
from cdcnet.base.trees import Tree, inside
from cdcnet.formats import compression

SUCCESS = "_SUCCESS"
BEING_REPLACED = "_REPLACING"  # It stands in for that while the parts are replaced one by one.

_PART = re.compile(
    r"part-(?:[mr]-)?\d{5}(?:-(?P<tag>[0-9a-f-]{36})(?:[-.]c\d{3})?)?(?P<suffix>(?:\.\w+)*)"
)
_CHECKSUM = re.compile(r"\.(?P<of>.+)\.crc")
_STAYS_IN_A_VOLUME = re.compile(r"lost\+found|\.cdcnet-\w+")
# The format is no file of its own, as users count on finding only parts and an empty marker.
FORMAT_ATTRIBUTE = "format"
_NPY_MAGIC = b"\x93NUMPY"


def earlier_output(folder: Path) -> list[Path]:
    """The files that a new output may replace. Raises InputError if there are others."""
    names = set(os.listdir(folder))
    if machine.is_mount_point(folder):
        names = {name for name in names if not _STAYS_IN_A_VOLUME.fullmatch(name)}
    require_only_output(str(folder), names, lambda name: (folder / name).is_dir())
    return [folder / name for name in sorted(names - {BEING_REPLACED})]


def whole_in(output: Path) -> Path:
    """While a folder's files are replaced one by one, its marker is a folder with all the new."""
    return marker if (marker := output / BEING_REPLACED).is_dir() else output


def is_part(file: Path) -> bool:
    return bool(_PART.fullmatch(file.name))


def tags_in(names: Iterable[str]) -> set[str | None]:
    """One job gives all its parts one tag, or none."""
    return {match["tag"] for match in map(_PART.fullmatch, names) if match}


def require_only_output(folder: str, names: set[str], is_folder: Callable[[str], bool]) -> None:
    markers = names & {SUCCESS, BEING_REPLACED}
    parts = [match for match in map(_PART.fullmatch, sorted(names)) if match and markers]
    # One job gives all its parts one suffix, so part-00000.bak beside part-00000 is a user's.
    ours = markers | {part[0] for part in parts if part["suffix"] == parts[0]["suffix"]}
    ours |= {match[0] for match in map(_CHECKSUM.fullmatch, names) if match and match["of"] in ours}
    for name in sorted(names):
        if name not in ours or (name != BEING_REPLACED and is_folder(name)):
            why = "is no earlier output" if markers else f"is no finished output, with a {SUCCESS},"
            raise InputError(
                f"{folder} holds {name}, which {why} and would be lost",
                "choose a new or empty folder",
            )


def part_name(number: int, suffix: str, tag: str = "") -> str:
    return f"part-{number:05}{tag and '-'}{tag}{suffix}"


def mark_finished(folder: Path, format_name: str) -> None:
    (folder / SUCCESS).touch()
    with suppress(OSError, AttributeError):  # Not every file system or Python has attributes.
        os.setxattr(folder / SUCCESS, f"user.cdcnet.{FORMAT_ATTRIBUTE}", format_name.encode())


def format_of_parts(files: Sequence[str], tree: Tree) -> str | None:
    """For parts that have no extension, where all of them show the same format."""
    if not all(_PART.fullmatch(os.path.basename(file)) for file in files):
        return None
    found = {_format_of_folder(folder, tree) for folder in set(map(tree.folder_of, files))}
    if None in found:
        lines = (_first_line(file, tree) for file in files)
        found = {_format_by_content(line) for line in lines if line}
    return found.pop() if len(found) == 1 else None


def _format_of_folder(folder: str, tree: Tree) -> str | None:
    markers = (inside(folder, name) for name in (SUCCESS, BEING_REPLACED))
    marked = next(filter(None, (tree.attribute(one, FORMAT_ATTRIBUTE) for one in markers)), None)
    return marked or formats.format_by_extension(folder)


def _first_line(file: str, tree: Tree) -> bytes:
    with tree.open(file) as stream:
        if packed := compression.by_magic(stream.peek(compression.MAGIC_BYTES)):
            head = next(filter(None, packed.unpack(stream, file)), b"")
            return head[: head.find(b"\n") + 1 or None]
        return stream.readline(MAX_RECORD_BYTES)


def _format_by_content(line: bytes) -> str | None:
    """A copy of the folder may have lost the attribute."""
    if line.startswith(_NPY_MAGIC):
        return "npy"
    with suppress(ValueError, RecursionError):
        if isinstance(json.loads(line), dict | list):
            return "jsonl"
    return None

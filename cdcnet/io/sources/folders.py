"""Which of a folder's files are the input, and what its layout says about them."""

import fnmatch
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import PurePath

from cdcnet import formats
from cdcnet.base.errors import InputError
from cdcnet.base.limits import MAX_INPUT_FILES
from cdcnet.base.trees import FILE_TREE, Tree, inside
from cdcnet.formats import part_folders

STDIN = "-"

_DOCUMENT = re.compile(
    r"((?i:readme|licen[cs]e)|LICENSE-\w+|COPYING|NOTICE|CHANGELOG|CITATION|AUTHORS)"
    r"(\.(txt|rst|cff|html))?|.*\.md|dataset_infos?\.json"
)

# A test gets a folder, and the names in it with a slash before and after each. One search of that
# text is quick in a folder of any size.
Test = Callable[[Tree, str, str], bool]


def _has(pattern: str) -> Test:
    return lambda tree, folder, names: bool(re.search(f"/(?:{pattern})/", names))


def _has_in(subfolder: str, glob: str) -> Test:
    def test(tree: Tree, folder: str, names: str) -> bool:
        if f"/{subfolder}/" in names:
            with suppress(OSError):
                return bool(fnmatch.filter(tree.entries(inside(folder, f"{subfolder}/")), glob))
        return False

    return test


def _has_several_commits(tree: Tree, folder: str, names: str) -> bool:
    """Tells if there are several commits. With one, all files count, as Spark has it."""
    return len(set(re.findall(r"/_(?:started|committed)_(\d+)(?=/)", names))) > 1


# In each of these, a log or a catalog decides which files count, and which of their rows.
_LOGGED_TABLES = {
    "a Delta table": _has("_delta_log"),
    "an Iceberg table": _has_in("metadata", "*.metadata.json*"),
    "a Hudi table": _has(r"\.hoodie"),
    "a Paimon table": _has_in("snapshot", "LATEST"),
    "a Lance dataset": _has_in("_versions", "*.manifest"),
    "a DuckLake table": _has(r"ducklake-[0-9a-f-]{36}(-delete)?\.parquet"),
    "a transactional Hive table": _has(r"((delete_)?delta_\d{7}|base)_\d{7}(_\d{4})?(_v\d{7})?"),
    "the output of a Spark stream": _has("_spark_metadata"),
    "a folder that Databricks has written several times": _has_several_commits,
}


@dataclass(frozen=True)
class FoundFiles:
    files: list[str]
    partitions: list[tuple[str, ...]]  # Each file has its own.
    empty_folders: list[str]  # These have no files, and are no finished output either.
    notes: list[str]


def _logged_table(tree: Tree, folder: str, entries: Sequence[str]) -> str | None:
    names = f"/{'/'.join(entries)}/"
    return next((kind for kind, test in _LOGGED_TABLES.items() if test(tree, folder, names)), None)


def _logged_table_around(tree: Tree, folder: str) -> str | None:
    """A table's files may lie in `data`, and in Hive's folders."""
    for candidate in tree.outwards(folder):
        with suppress(OSError):
            if kind := _logged_table(tree, candidate, tree.entries(candidate)):
                return kind
        if (name := PurePath(candidate).name) != "data" and "=" not in name:
            break
    return None


def _refusal(folder: str, kind: str) -> InputError:
    return InputError(
        f"{folder} belongs to {kind}, whose log decides which files and rows count, and cdcnet "
        "does not read that log",
        "export the table to plain Parquet with a tool that does",
    )


def _is_hidden(entry: str) -> bool:
    """Only a key can have `.` or `..` as a folder, and there they hide nothing."""
    return entry.startswith(("_", ".")) and entry not in ("./", "../")


def _files_in(tree: Tree, name: str) -> Iterator[str]:
    """A folder's files in order of name, without Hadoop's markers and hidden checksums."""
    if name == STDIN or not tree.is_folder(name):
        yield name
        return
    entries = tree.entries(name)
    if kind := _logged_table(tree, name, entries):
        raise _refusal(name, kind)
    if part_folders.BEING_REPLACED in entries:
        if not (whole := tree.whole_in(name, part_folders.BEING_REPLACED)):
            raise InputError(f"{name} is an output that was not finished", "run its job again")
        name, entries = whole, tree.entries(whole)
    for entry in entries:
        if not _is_hidden(entry):
            yield from _files_in(tree, inside(name, entry))


def _documents(files: Sequence[str], given_format: str | None) -> set[str]:
    """Those that were published beside a table. Among other text, they are text like the rest."""
    documents = {file for file in files if _DOCUMENT.fullmatch(os.path.basename(file))}
    others = [file for file in files if file not in documents]
    name = given_format or formats.format_of_all(others)
    if not (others and name and formats.format_class(name).is_table):
        return set()
    usual = set(map(formats.extension_of, others)) - {""}
    return {file for file in documents if formats.extension_of(file) not in usual}


def _partitions(named: Sequence[str], files: Sequence[str]) -> list[tuple[str, ...]]:
    """Each file's KEY=VALUE folders, but for those that are in every path that the user gave."""

    def folders(path: str) -> list[str]:
        return [part for part in PurePath(path).parts if "=" in part.strip("=")]

    shared = set.intersection(*(set(folders(name)) for name in named)) if named else set()
    return [
        tuple(part for part in folders(os.path.dirname(file)) if part not in shared)
        for file in files
    ]


def _notes_on_named_files(tree: Tree, names: Sequence[str]) -> list[str]:
    """A user who names the files may know which of them count."""
    folders = dict.fromkeys(tree.folder_of(name) for name in names if name != STDIN)
    kinds = dict.fromkeys(filter(None, (_logged_table_around(tree, one) for one in folders)))
    return [
        f"the input's files belong to {kind}, whose log was not read, so they may hold rows that "
        "were deleted or replaced"
        for kind in kinds
    ]


def require_few(files: int) -> None:
    if files > MAX_INPUT_FILES:
        raise InputError(f"{files:,} files are over the limit of {MAX_INPUT_FILES:,}", "join some")


def status_of(name: str) -> os.stat_result | None:
    with suppress(OSError, ValueError, AttributeError):
        return os.fstat(sys.stdin.fileno()) if name == STDIN else os.stat(name)
    return None


def list_input(
    named: Sequence[str], given_format: str | None, tree: Tree = FILE_TREE
) -> FoundFiles:
    folders = {name for name in named if name != STDIN and tree.is_folder(name)}
    found = []
    for name in named:
        if name in folders and (kind := _logged_table_around(tree, name)):
            raise _refusal(name, kind)
        found.append(list(_files_in(tree, name)))
    files = [file for its_files in found for file in its_files]
    require_few(len(files))
    notes = _notes_on_named_files(tree, [name for name in named if name not in folders])
    if documents := _documents(files, given_format).difference(named):
        files = [file for file in files if file not in documents]
        first, more = min(documents), len(documents) - 1
        others = f" and {more} more" if more else ""
        notes.append(f"passed over {first}{others}, as no part of the table")
    empty_folders = [
        name
        for name, its_files in zip(named, found, strict=True)
        if not (its_files or part_folders.SUCCESS in tree.entries(name))
    ]
    notes += [f"the folder {name} holds no files" for name in empty_folders]
    return FoundFiles(files, _partitions(named, files), empty_folders, notes)

"""Which of a folder's files are the input, and what its layout says about them."""

import fnmatch
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from operator import itemgetter
from pathlib import PurePath

from cdcnet import formats
from cdcnet.base.errors import InputError
from cdcnet.base.limits import MAX_INPUT_FILES
from cdcnet.base.trees import FILE_TREE, Tree, inside
from cdcnet.formats import hive, part_folders

STDIN = "-"

_DOCUMENT = re.compile(
    r"((?i:readme|licen[cs]e)|LICENSE-\w+|COPYING|NOTICE|CHANGELOG|CITATION|AUTHORS)"
    r"(\.(txt|rst|cff|html))?|.*\.md|dataset_infos?\.json"
)

SPLITS = (
    dict.fromkeys(("train", "training"), "train")
    | dict.fromkeys(("validation", "valid", "val", "dev"), "validation")
    | dict.fromkeys(("test", "testing", "eval", "evaluation"), "test")
)
_SHARD_OF_A_SPLIT = re.compile(r"(?:^|/)data/(\w+)-\d{5}-of-\d{5}[^/]*$")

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


def is_passed_over(entry: str) -> bool:
    """Only a key can have `.` or `..` as a folder, and there they hide nothing."""
    is_marker = entry.startswith("_") and not hive.is_partition(entry)
    return is_marker or (entry.startswith(".") and entry not in ("./", "../"))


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
        if not is_passed_over(entry):
            yield from _files_in(tree, inside(name, entry))


def _documents(files: Sequence[str], given_format: str | None) -> set[str]:
    """Those that were published beside a table. Among other text, they are text like the rest."""
    documents = {file for file in files if _DOCUMENT.fullmatch(os.path.basename(file))}
    others = [file for file in files if file not in documents]
    name = given_format or formats.format_of_all(others)
    if not (others and name and formats.is_table(name)):
        return set()
    usual = set(map(formats.extension_of, others)) - {""}
    return {file for file in documents if formats.extension_of(file) not in usual}


def partitions_of(given: Sequence[str], files: Sequence[str]) -> list[tuple[str, ...]]:
    """Each file's KEY=VALUE folders, but for those that are in every path that the user gave."""

    def folders(path: str) -> list[str]:
        return list(filter(hive.is_partition, path.split("/")))

    shared = set.intersection(*(set(folders(name)) for name in given)) if given else set()
    return [
        tuple(part for part in folders(os.path.dirname(file)) if part not in shared)
        for file in files
    ]


def _split_of(path: str) -> str | None:
    """By Hugging Face's rules. A partition's folder becomes a column, and so mixes nothing."""
    if shard := _SHARD_OF_A_SPLIT.search(path):
        return shard[1]
    parts = (part for part in path.split("/") if not hive.is_partition(part))
    words = re.split(r"[-._ 0-9/]", "/".join(parts))
    return next((SPLITS[word] for word in words if word in SPLITS), None)


def require_one_split(folder: str, files: Sequence[str]) -> None:
    top = os.path.basename(folder.rstrip("/")) == "data"
    found = {
        _split_of("data/" * top + file[len(folder) :].lstrip("/")): file for file in reversed(files)
    }
    examples = [file for split, file in sorted(found.items(), key=itemgetter(1)) if split]
    # Beside others, `dev` and `test` are more likely the names of machines.
    if examples[1:] and ("train" in found or None not in found):
        raise InputError(
            f"{folder} holds several splits of a set, such as {examples[0]} and {examples[1]}, and "
            "their records would be mixed",
            "name the files that you mean",
        )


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
    around = {
        name if name in folders else tree.folder_of(name): name for name in named if name != STDIN
    }
    for folder, name in around.items():
        if kind := _logged_table_around(tree, folder):
            raise _refusal(name, kind)
    found, notes = [list(_files_in(tree, name)) for name in named], []
    files = [file for its_files in found for file in its_files]
    require_few(len(files))
    for name, its_files in zip(named, found, strict=True):
        if name in folders:
            require_one_split(name, its_files)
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
    return FoundFiles(files, empty_folders, notes)

"""Numbers and names with bounds, which are checked whenever one is decoded."""

import re
from typing import Annotated

from msgspec import Meta, Struct

from cdcnet.base.errors import InputError
from cdcnet.base.limits import MAX_WORKERS

DATASET_PREFIX = "cdc:"
CLIENT = -1  # It stands for the client among the numbers of the nodes.
_NAME = r"\A[A-Za-z0-9][A-Za-z0-9._-]{0,127}\Z"
_JOB = r"\A[0-9a-f]{12}\Z"
_FOLDER = r"\A[0-9a-f]{12}-[0-9]{1,6}\Z"

Size = Annotated[int, Meta(ge=0, lt=1 << 62)]
MOST_SEED = (1 << 60) - 1
Seed = Annotated[int, Meta(ge=0, le=MOST_SEED)]
Hash = Annotated[int, Meta(ge=0)]
Node = Annotated[int, Meta(ge=0, le=MAX_WORKERS)]
JobId = Annotated[str, Meta(pattern=_JOB)]
StoreId = JobId  # It names a data folder, wherever that is mounted.

# Both become file names, so their patterns are what keeps a request inside the data folder.
Name = Annotated[str, Meta(pattern=_NAME)]
Folder = Annotated[str, Meta(pattern=_FOLDER)]


class Strict(Struct, frozen=True, forbid_unknown_fields=True):
    """It has just the fields that it declares, whatever a peer sends."""


def is_folder_name(text: str) -> bool:
    return bool(re.match(_FOLDER, text))


def is_job_id(text: str) -> bool:
    return bool(re.match(_JOB, text))


def job_of(folder: str) -> str:
    return folder.partition("-")[0]


def is_name(text: str) -> bool:
    return bool(re.match(_NAME, text))


def dataset_name(given: object) -> str:
    """The name that a user gave, with or without its prefix. Raises InputError for a bad one."""
    if not isinstance(given, str):
        raise InputError(f"a dataset's name is a string, not {given!r:.60}")
    if not is_name(name := given.removeprefix(DATASET_PREFIX)):
        raise InputError(
            f"{name!r} cannot name a dataset",
            "use up to 128 letters, digits, dots, dashes and underscores, starting with a letter "
            "or a digit",
        )
    return name

"""What the client does with stored datasets: look them up, and fetch them."""

from pathlib import Path

from cdcnet.base.errors import JobError, first_error
from cdcnet.client import transfer
from cdcnet.client.options import whole_number
from cdcnet.client.session import Session
from cdcnet.model.dataset import Contents
from cdcnet.model.fields import DATASET_PREFIX
from cdcnet.proto import messages

_MOST_VERSIONS_TRIED = 5


def part_number(name: str, part: object) -> int | None:
    return None if part is None else whole_number(f"a part of dataset {name}", part, 0)


async def look_up(session: Session, name: str, part: int | None = None) -> messages.Found:
    """The version that it finds stays for as long as the session has its link to the master."""
    await session.await_writers([DATASET_PREFIX + name])
    return await session.call(lambda master: master.look_up(name, None, part))


async def fetch(
    session: Session, name: str, path: Path, part: int | None = None
) -> tuple[Contents, list[str]]:
    """Write a dataset's files end to end. Returns what they are, and notes for the user."""
    found = await look_up(session, name, part)
    for _ in range(_MOST_VERSIONS_TRIED):
        try:
            with first_error():
                notes = await transfer.fetch_dataset(session, name, found, path)
        except JobError as error:
            # The pin ends with the link to the master, so a put or an rm may have taken the files.
            folder = found.contents.folder
            found = await look_up(session, name, part)
            if found.contents.folder == folder:
                raise JobError(
                    error.cause, "; ".join(filter(None, [error.remedy, *found.notes]))
                ) from error.__cause__
            path.unlink(missing_ok=True)
        else:
            if any(len(file.holders) < found.contents.wanted_copies for file in found.files):
                notes.append(f"dataset {name} is short of copies; see `cdcctl status`")
            return found.contents, found.notes + notes
    raise JobError(f"dataset {name} was replaced each time that it was read", "get it again later")

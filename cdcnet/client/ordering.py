"""One client's commands take effect in its order, also where it has detached the earlier ones."""

import os
from collections.abc import Sequence
from functools import partial

from cdcnet.base.text import warn
from cdcnet.client.session import Session
from cdcnet.net.link import Link
from cdcnet.proto import messages


def client_name() -> str:
    """All the commands of one user on one host count as one client's."""
    return f"{os.getuid()}@{os.uname().nodename}"


async def await_writers(session: Session, inputs: Sequence[str]) -> None:
    """Wait for this client's detached jobs that write any of these absolute paths or datasets."""

    async def await_end(job: str, master: Link) -> messages.Ended:
        return await master.call(messages.AwaitResult(job), messages.Ended)

    request = messages.FindWriters(client_name(), list(inputs))
    for writer in (await session.call(request, messages.Jobs)).jobs:
        warn([f"waiting for job {writer.job}, which was detached earlier and writes this input"])
        ended = await session.through_restarts(partial(await_end, writer.job))
        if isinstance(ended.result, messages.Failure):
            warn([f"job {writer.job} wrote nothing, so this reads what was there before"])

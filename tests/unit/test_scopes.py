"""What a worker keeps goes with its last owner, and not before."""

import io

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

from cdcnet.base.errors import NodeLostError
from cdcnet.daemon.worker.scopes import Scopes

JOB = "0123456789ab"


class Link:
    def __init__(self):
        self.closed = trio.Event()


@pytest.fixture
async def scopes(nursery):
    scopes = Scopes("worker 1", 1)
    scopes.nursery = nursery
    return scopes


async def test_a_call_to_open_that_was_abandoned_leaves_no_scope(scopes):
    with trio.CancelScope() as call:
        call.cancel()
        await scopes.open("ba9876543210", Link())
    await scopes.open(JOB, Link())
    assert scopes.jobs == [JOB]


async def test_the_end_of_a_link_stops_its_jobs_users_before_it_releases_what_they_use(
    scopes, nursery
):
    master, events = Link(), []
    job = await scopes.open(JOB, master)
    job.at_end(lambda: events.append("job"))
    (await scopes.open("child", job)).at_end(lambda: events.append("child"))

    async def use():
        with pytest.raises(NodeLostError, match="no longer part"), job.use():
            await trio.sleep_forever()
        events.append("user")

    nursery.start_soon(use)
    await wait_all_tasks_blocked()
    await scopes.release(master)
    assert events == ["user", "child", "job"] and not scopes.jobs


async def test_an_input_passes_from_its_client_to_a_job_and_is_made_once(scopes):
    client, made = Link(), []

    def opener():
        made.append(io.BytesIO())
        return made[-1]

    first = await (await scopes.open("input", client)).keep("key", opener)
    job = await scopes.open(JOB, Link())
    assert await (await scopes.open("input", job)).keep("key", opener) is first
    await scopes.release(client)
    assert not first.closed
    await scopes.end(JOB)
    assert first.closed and made == [first]


@pytest.mark.parametrize("job_comes", [False, True])
async def test_a_deadline_keeps_a_scope_only_until_a_job_comes(scopes, job_comes, autojump_clock):
    client = Link()
    scopes.hold_for(await scopes.open("input", client), 600)
    await scopes.release(client)
    await trio.sleep(599)
    assert scopes.find("input")
    if job_comes:
        await scopes.open("input", await scopes.open(JOB, Link()))
        await scopes.end(JOB)
    else:
        await trio.sleep(2)
    assert not scopes.find("input")

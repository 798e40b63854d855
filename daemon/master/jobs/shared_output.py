"""The master's side of a file or folder that the workers write, for a detached job."""

from collections.abc import Mapping

from cdcnet.base.errors import ClusterError, InputError, NodeLostError
from cdcnet.base.tasks import gather
from cdcnet.daemon.master.membership.registry import WorkerRegistry
from cdcnet.net.link import Link
from cdcnet.proto import messages
from cdcnet.proto.object_messages import CompleteUploads
from cdcnet.sinks.shared import SharedSink


async def check(links: Mapping[int, Link], request: messages.CheckOutput) -> None:
    async def check_on(link: Link) -> None:
        if not (await link.call(request, messages.Answer)).yes:
            raise InputError(
                f"only this client could write the output, as {link.label} cannot; put it in a "
                "--share folder that all the workers may write, use -o cdc:NAME, or leave out "
                "--detach"
            )

    await gather(check_on, links.values())


async def install(
    links: Mapping[int, Link], order: messages.InstallOutput | CompleteUploads
) -> None:
    """Any worker can do it, or find that it has been done."""
    for link in links.values():
        try:
            await link.call(order, messages.Done)
            return
        except NodeLostError:
            continue
    raise ClusterError(
        "no worker was left to put the output in place, so it may be the earlier one; start them, "
        "and submit the job again"
    )


async def clear(registry: WorkerRegistry, request: messages.Request) -> None:
    """Remove the job's staging folder, if it has one."""
    if isinstance(request, messages.Submit) and request.job.sink.kind == SharedSink.kind:
        members = registry.members
        for node in registry.links:
            if await members[node].ask(messages.ClearOutput(request.job.sink), messages.Done):
                return

"""The files of epochs. They outlast their job, but not the link to their master."""

import logging
import shutil

import trio

from cdcnet.daemon.store.replicas import Replicas
from cdcnet.daemon.worker.leases import Leases
from cdcnet.net.link import Handler, Link
from cdcnet.proto import messages
from cdcnet.proto.messages import Message

log = logging.getLogger("cdcnet")


class KeptFolders:
    def __init__(self, replicas: Replicas, leases: Leases) -> None:
        self._scratch = replicas.scratch
        self._leases = leases
        self._masters: dict[str, Link] = {}  # They go by folder.
        self.handlers: dict[type[Message], Handler] = {
            messages.KeepFolder: self._keep,
            messages.DropFolder: self._drop,
        }

    async def drop_all_of(self, master: Link) -> None:
        for folder in [folder for folder, link in self._masters.items() if link is master]:
            await self._delete(folder)

    async def _keep(self, master: Link, request: messages.KeepFolder) -> None:
        source, target = self._scratch / request.source, self._scratch / request.target

        def rename() -> None:
            shutil.rmtree(target, ignore_errors=True)  # An earlier attempt may have got this far.
            if source.exists():  # A worker with no rank has written nothing.
                source.rename(target)

        with self._leases.use(request.source):
            self._masters[request.target] = master
            await trio.to_thread.run_sync(rename)

    async def _drop(self, master: Link, request: messages.DropFolder) -> None:
        await self._delete(request.folder)

    async def _delete(self, folder: str) -> None:
        if self._masters.pop(folder, None):
            log.info("deleting %s, if it is there: its epoch is over", self._scratch / folder)
            with trio.CancelScope(shield=True):
                await trio.to_thread.run_sync(shutil.rmtree, self._scratch / folder, True)

"""`cluster.read`: a dataset or one of its parts, as batches."""

from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing
from functools import partial

from cdcnet import formats
from cdcnet.base.text import warn
from cdcnet.client import datasets
from cdcnet.client.background import BackgroundSession
from cdcnet.client.batches import Batches, batches_of
from cdcnet.client.checked_file import Holders
from cdcnet.client.options import column_names, whole_number
from cdcnet.client.stored_batches import Located, stored_batches
from cdcnet.model.fields import DATASET_PREFIX
from cdcnet.net.connect import Identity
from cdcnet.net.link import Link
from cdcnet.proto import messages
from cdcnet.proto.bundles import Batch


def read(
    identity: Identity,
    name: str,
    part: int | None,
    batch_size: int | None,
    columns: Sequence[str] | None,
) -> Batches:
    size = None if batch_size is None else whole_number("batch_size", batch_size, 1)
    names, number = column_names(columns), datasets.part_number(name, part)
    with ExitStack() as undo:
        background = undo.enter_context(closing(BackgroundSession(identity)))
        found = background.call(partial(datasets.look_up, name=name, part=number))
        contents = found.contents
        formats.require_declared(name, contents.format)
        batching = formats.open_codec(spec := formats.unordered(contents.format)).batching(names)
        undo.pop_all()
    warn([*found.notes, *formats.inspector_for(spec.name).notes(spec)])

    async def look_up_again(link: Link) -> messages.Found:
        return await link.master.look_up(name, contents.folder, number)

    background.on_each_new_master(look_up_again)

    def locate(has_failed: bool) -> Located:

        now = found
        if has_failed:
            now = background.call(lambda session: session.through_restarts(look_up_again))
        holders = Holders(background, now.nearby, contents.sending.compress)
        return Located(contents.folder, now.files, holders)

    def start_pass() -> Generator[Batch, None, None]:
        with closing(stored_batches(name, batching, locate, size)) as batches:
            background.require_own()
            for batch in batches:
                yield batch
                background.require_own()

    description = DATASET_PREFIX + name + ("" if part is None else f", part {part}")
    return batches_of(batching, description, background.close, start_pass)

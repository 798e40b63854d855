"""An object or a prefix in S3. Workers that all share it write it; otherwise the client does."""

from collections.abc import Callable
from itertools import chain

from cdcnet.base.errors import InputError
from cdcnet.base.scratch import Resources
from cdcnet.formats.base import Format
from cdcnet.proto import object_messages
from cdcnet.s3 import uploads, urls
from cdcnet.s3.store import ObjectStore
from cdcnet.sinks.base import Delivery, Output, Sink
from cdcnet.sinks.object_target import ObjectTarget
from cdcnet.sinks.staged import Files, StagedOutput, StagedSink
from cdcnet.sinks.upload_parts import PartSender, with_etags
from cdcnet.sources.base import Context, Input, LiveWorkers
from cdcnet.specs.options import Options


class ObjectsSink(Sink, frozen=True):
    """Each worker keeps its part until the job is verified. They then upload them together."""

    kind = "objects"
    takes_parts = True
    needs_client = False

    destination: ObjectTarget

    @classmethod
    def claims(cls, given: object, options: Options) -> bool:
        return urls.is_url(given)

    @classmethod
    def open_output(cls, given: object, context: Context) -> Output:
        parts, resources = context.options.parts, context.resources
        output = open_objects(str(given), parts, resources, context.live_workers)
        if context.require_shared and isinstance(output, ClientOutput):
            raise InputError(
                f"only this client could write {given}, so the job cannot be detached: "
                f"{output.objection}"
            )
        return output

    @property
    def target(self) -> str:
        return self.destination.url.rstrip("/")

    async def deliver(self, delivery: Delivery) -> None:
        await delivery.upload_from_workers()


class ClientObjectsSink(StagedSink, frozen=True):
    kind = "objects-by-client"


def open_objects(
    given: str,
    parts: int | None,
    resources: Resources,
    live_workers: Callable[[], LiveWorkers | None] = lambda: None,
) -> "WorkersOutput | ClientOutput":
    """An upload that is never completed shows who may write there, and changes nothing."""
    store = ObjectStore()
    target = ObjectTarget.named(store, given, parts)
    target.require_no_object_above(store)
    target.prepare(store)
    workers, objection = live_workers(), ""
    (trial,) = uploads.start(store, uploads.planned([target.first_written]))
    try:
        if workers:
            objection = workers.objection(object_messages.CheckObjects([target.url], upload=trial))
    finally:
        uploads.abort_quietly(store, [trial])
    if workers and not objection:
        return WorkersOutput(store, target, parts)
    return ClientOutput(store, target, parts, resources, objection)


class WorkersOutput(Output):
    def __init__(self, store: ObjectStore, target: ObjectTarget, parts: int | None) -> None:
        self.name = target.url
        self.target = target
        self._store = store
        self._parts = parts

    def holds_data(self) -> bool:
        return self.target.holds_data(self._store)

    def sink_for(self, output_format: Format, job_input: Input) -> Sink:
        self.check_name(output_format, job_input)
        return ObjectsSink(self.target.for_input(self._store, job_input.names), parts=self._parts)


class ClientOutput(StagedOutput):
    sink_kind = ClientObjectsSink

    def __init__(
        self,
        store: ObjectStore,
        target: ObjectTarget,
        parts: int | None,
        resources: Resources,
        objection: str,
    ) -> None:
        """The `objection` says why the workers do not write it, if there are any."""
        super().__init__(target.url, resources.scratch, resources, parts)
        self.objection = objection
        self.notes = [f"the output went through this client: {objection}"] if objection else []
        self._store = store
        self._target = target
        self._resources = resources

    @property
    def target(self) -> str:
        return self.name.rstrip("/")

    def holds_data(self) -> bool:
        return self._target.holds_data(self._store)

    def sink_for(self, output_format: Format, job_input: Input) -> StagedSink:
        self._target = self._target.for_input(self._store, job_input.names)
        return super().sink_for(output_format, job_input)

    def _write(self, output_format: Format, pieces: Files) -> None:
        store, target = self._store, self._target
        files = pieces if target.is_prefix else [list(chain(*pieces))]
        started = uploads.start(store, target.uploads(output_format, len(files)))
        try:
            sender = PartSender(store, self._resources, self.name, output_format)
            sent = sender.send(list(zip(started, files, strict=True)))
            finished = with_etags(started, [(range(len(started)), sent)])
            self._require_input_unchanged(None)
            target.commit(store, finished, target.prepare(store), output_format.spec.name)
        except BaseException:
            uploads.abort_quietly(store, started)
            raise
        self.sent_bytes = sent.size

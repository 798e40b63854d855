"""One get, from a stored dataset to the user's output."""

from functools import partial

from cdcnet import formats, sinks
from cdcnet.base.errors import ReplacedError
from cdcnet.base.scratch import open_resources
from cdcnet.base.text import warn
from cdcnet.client.cluster_runner import ClusterRunner
from cdcnet.client.datasets import numbers_of
from cdcnet.client.job_connection import JobConnection
from cdcnet.proto import messages
from cdcnet.s3.urls import is_url
from cdcnet.sinks.objects import ObjectsSink, WorkersOutput, open_objects


def get(runner: ClusterRunner, name: str, given: object, part: int | None) -> None:
    with open_resources() as resources:
        if is_url(given):
            workers = partial(runner.live_workers, resources)
            output = open_objects(str(given), None, resources, workers)
            if isinstance(output, WorkersOutput):
                return _export(runner, name, output, part)
            warn(output.notes)
            return runner.datasets().save(name, output, part)
        runner.datasets().save(name, sinks.open_staged_output(given, resources), part)


def _export(runner: ClusterRunner, name: str, output: WorkersOutput, part: int | None) -> None:
    while True:
        contents, _, notes = runner.datasets().look_up(name)
        formats.check_output_name(output.name, formats.open_format(contents.format))
        number = None if part is None else numbers_of(name, contents, part).start
        request = messages.Export(
            name, contents.folder, number, ObjectsSink(output.target).packed()
        )
        try:
            result = JobConnection().run_blocking(runner.identity(), request, messages.Exported)
        except ReplacedError:
            continue
        return warn(notes + result.notes)

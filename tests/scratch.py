"""For tests that open thousands of inputs."""

from cdcnet.base.scratch import Resources
from cdcnet.io.sources.base import Context
from cdcnet.io.sources.files import open_files
from cdcnet.model.options import Options


class GivenScratch(Resources):
    """Its scratch folder is the one that it was given, so no process starts to clean that up."""

    @property
    def scratch(self):
        return self.spill_folder


def opened_files(names, options, folder):
    """As the client opens them for a job."""
    return open_files(list(map(str, names)), Context(Options(options), GivenScratch(folder)))

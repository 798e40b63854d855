"""For tests that open thousands of inputs."""

from cdcnet.base.scratch import Resources


class GivenScratch(Resources):
    """Its scratch folder is the one that it was given, so no process starts to clean that up."""

    @property
    def scratch(self):
        return self.spill_folder

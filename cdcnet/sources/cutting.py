"""Cut an input into a design's files. The client does it, or a worker for a detached job."""

import numpy as np

from cdcnet.base.arrays import proportional_cuts
from cdcnet.formats.base import Format
from cdcnet.formats.readers import Reader, sample_compression
from cdcnet.proto import messages


def cut_input(reader: Reader, records: Format, need: messages.CutInput) -> messages.InputCut:
    targets = proportional_cuts(reader.size, np.array(need.weights))
    cuts, long_records = records.of_files.divide(reader, targets)
    compression = sample_compression(reader) if need.samples else 1.0
    return messages.InputCut(cuts.tolist(), long_records, compression)

"""Records for PyTorch, shuffled exactly and anew in every epoch."""

from importlib.util import find_spec

if find_spec("torch") is None:
    raise ImportError("cdcnet.torch needs PyTorch; run pip install 'cdcnet[torch]'", name="torch")

from cdcnet.torch.dataset import ShuffledDataset
from cdcnet.torch.sampler import Sampler

__all__ = ["Sampler", "ShuffledDataset"]

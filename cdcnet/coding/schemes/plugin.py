"""A researcher's own scheme: a function `(workers, r) -> Design`, installed by entry point."""

from dataclasses import replace
from functools import lru_cache
from importlib.metadata import EntryPoint

from cdcnet.base.errors import InputError
from cdcnet.base.limits import MAX_WORKERS
from cdcnet.coding.schemes.model import Design
from cdcnet.coding.schemes.scheme import Figures, Scheme, counted_figures
from cdcnet.model.design import DesignSpec


@lru_cache(maxsize=16)
def _checked_design(entry: EntryPoint, workers: int, r: int) -> Design | None:
    """None where the function refuses (workers, r) by raising ValueError."""
    scheme = f"the scheme {entry.name} ({entry.value}) at K = {workers}, r = {r}"
    try:
        design = entry.load()(workers, r)
        if not isinstance(design, Design) or design.workers != workers:
            raise InputError(f"it must return a cdcnet.Design for {workers} workers")
        design = replace(design)  # without what it cached before the function was done with it
        design.check()
    except ValueError:
        return None
    except InputError as error:
        raise InputError(f"{scheme}: {error}") from error
    except Exception as error:
        raise InputError(f"{scheme} raised {error!r}") from error
    return design


class Plugin(Scheme):
    rule = "a (K, r) that its function accepts"

    def __init__(self, entry: EntryPoint) -> None:
        self._entry = entry

    def accepts(self, workers: int, r: float) -> bool:
        if not (isinstance(r, int) and 1 <= r <= workers <= MAX_WORKERS):
            return False
        return _checked_design(self._entry, workers, r) is not None

    def figures(self, spec: DesignSpec) -> Figures:
        return counted_figures(self.build(spec), spec.labels)

    def build(self, spec: DesignSpec) -> Design:
        design = _checked_design(self._entry, spec.workers, spec.copies)
        if design is None:
            raise InputError(f"{spec.scheme} refuses K = {spec.workers}, r = {spec.r}")
        return design

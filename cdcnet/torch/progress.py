"""How far a run is in its epoch. It is the same on every rank, so any rank's resumes them all."""

from collections.abc import Mapping
from operator import attrgetter
from typing import Annotated, Any, Self

import msgspec

from cdcnet.base.errors import InputError
from cdcnet.client.epochs.layout import EpochLayout
from cdcnet.model.fields import Seed, Size
from cdcnet.model.options import PartCount
from cdcnet.model.reading import Fingerprint


class Progress(msgspec.Struct, kw_only=True):
    """Users keep this in their checkpoints, so it only ever grows."""

    records: Size
    seed: Seed
    epoch: Size
    world_size: PartCount
    batch_size: Annotated[int, msgspec.Meta(ge=1)]
    drop_last: bool
    # A change in the last three has left these ranges of the permutation. None means all of it.
    remaining: tuple[tuple[Size, Size], ...] | None = None
    batches: Size = 0  # So many of those have been given. A loader's worker knows only its own.
    first_batch: int = 0  # The loader's first worker has this batch, and the others take turns.
    # A checkpoint of 0.3.0 has none of the rest.
    local: bool = False
    shuffle: bool = True
    fingerprint: Fingerprint | None = None

    @classmethod
    def of(cls, state: Mapping[str, Any]) -> Self:
        try:
            progress = msgspec.convert(state, cls)
        except msgspec.ValidationError as error:
            raise InputError(
                f"that is no state of a ShuffledDataset ({error})",
                "give what its state_dict() returned, or a loader's state to that loader",
            ) from None
        ends = [0, *(end for pair in progress.remaining or () for end in pair), progress.records]
        if ends != sorted(ends):
            raise InputError("the state's ranges are out of order", "load another checkpoint")
        return progress

    def state(self) -> dict[str, Any]:
        state: dict[str, Any] = msgspec.to_builtins(self)
        return state

    def layout(self) -> EpochLayout:
        terms = self.world_size, self.batch_size, self.drop_last, self.local, self.remaining
        return EpochLayout(self.records, *terms)

    def continued_as(self, fresh: "Progress") -> "Progress":
        """Under other ranks or batches, what is left is cut anew."""
        if (self.records, self.seed) != (fresh.records, fresh.seed):
            raise InputError(
                f"the state is of {self.records:,} records and seed {self.seed}, and this dataset "
                f"has {fresh.records:,} and seed {fresh.seed}",
                "resume with those of the checkpoint",
            )
        assert fresh.fingerprint
        if self.shuffle != fresh.shuffle or not fresh.fingerprint.fits(
            self.fingerprint or fresh.fingerprint
        ):
            raise InputError(
                "the state is of other records than this dataset has, or of another `shuffle`",
                "resume with those of the checkpoint",
            )
        cut_by = attrgetter("world_size", "batch_size", "drop_last")
        if cut_by(self) == cut_by(fresh):
            return msgspec.structs.replace(self, fingerprint=fresh.fingerprint)
        remaining = self.layout().remaining_after(self.batches) if self.batches else self.remaining
        return msgspec.structs.replace(fresh, epoch=self.epoch, remaining=remaining)

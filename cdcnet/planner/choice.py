"""Which plans are weighed, and which of them is best."""

from collections.abc import Iterable, Iterator, Sequence

from cdcnet import schemes
from cdcnet.net.transports import carrier
from cdcnet.net.transports.traits import Traits
from cdcnet.planner.cost import Conditions, Prediction, predict
from cdcnet.specs.design import DesignSpec

_WORTH_REPLICATING = 0.97


def default_max_r(workers: int) -> int:
    """FLCD's range. Beyond it, the best plan is always to store everything everywhere."""
    return 2 if workers == 3 else max(1, workers // 2)


def predict_all(
    specs: Iterable[DesignSpec],
    transports: Sequence[Traits],
    on: Conditions,
    compressing: Sequence[bool] = (False,),
) -> Iterator[Prediction]:
    """Transports that would carry a design's messages the same way make one plan, the first's."""
    for spec in specs:
        figures = schemes.figures(spec)
        distinct: dict[str, Traits] = {}
        for transport in transports:
            distinct.setdefault(carrier(transport, figures.receivers).name, transport)
        for transport in distinct.values():
            yield from (predict(spec, figures, transport, on, way) for way in compressing)


def best(predictions: Iterable[Prediction]) -> Prediction:
    """The fastest with placement, preferring what can run.

    Near ties go to what sends least between zones, and then to the plainer.
    """
    ranked = sorted(predictions, key=lambda p: (not p.runnable, p.seconds + p.place_seconds))
    fastest = ranked[0].seconds + ranked[0].place_seconds
    close = [
        p
        for p in ranked
        if p.runnable == ranked[0].runnable
        and (p.seconds + p.place_seconds) * _WORTH_REPLICATING <= fastest
    ]
    return min(close, key=lambda p: (p.cross_zone_bytes, p.r, p.scheme != "uncoded", p.compressed))

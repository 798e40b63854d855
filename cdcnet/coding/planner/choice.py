"""Which plans are weighed, and which of them is best."""

from collections.abc import Iterable, Iterator, Sequence

from cdcnet.coding import schemes
from cdcnet.coding.planner.conditions import Conditions
from cdcnet.coding.planner.cost import Prediction, predict
from cdcnet.coding.planner.transfers import places_once
from cdcnet.model.design import DesignSpec
from cdcnet.net.transports import carrier, find
from cdcnet.net.transports.traits import Traits

_WORTH_REPLICATING = 0.97
MOST_WEIGHED_JOBS = 1000


def default_max_r(workers: int) -> int:
    """FLCD's range. Beyond it, the best plan is always to store everything everywhere."""
    return 2 if workers == 3 else max(1, workers // 2)


def predict_all(
    specs: Iterable[DesignSpec],
    transports: Sequence[Traits],
    on: Conditions,
    compressing: Sequence[bool] = (False,),
) -> Iterator[Prediction]:
    """Transports that would carry a design's bytes the same way make one plan, the first's."""
    for spec in specs:
        figures = schemes.figures(spec)
        distinct: dict[str, Traits] = {}
        for transport in transports:
            way = (
                transport
                if places_once(spec, transport, on)
                else carrier(transport, figures.receivers)
            )
            distinct.setdefault(way.name, transport)
        for transport in distinct.values():
            yield from (predict(spec, figures, transport, on, way) for way in compressing)


def best(predictions: Iterable[Prediction]) -> Prediction:
    """The fastest from door to door, preferring what can run.

    Near ties go to what sends least between zones, and then to the plainer.
    """
    ranked = sorted(predictions, key=lambda p: (not p.runnable, p.total_seconds))
    fastest = ranked[0].total_seconds
    close = [
        p
        for p in ranked
        if p.runnable == ranked[0].runnable and p.total_seconds * _WORTH_REPLICATING <= fastest
    ]
    return min(close, key=lambda p: (p.cross_zone_bytes, p.r, p.scheme != "uncoded", p.compressed))


def jobs_until_coding_pays(predictions: Sequence[Prediction]) -> int | None:
    """From how many jobs on one placement a coded plan beats every other. None if it never does.

    A plan counts as coded only if XOR is what makes its jobs faster, and not replication.
    """
    runnable = [one for one in predictions if one.runnable]
    plain = [one for one in runnable if not (one.coding and find(one.transport).crosses_once)]
    plain_s = {(one.scheme, one.r): one.seconds for one in plain}
    coded = [
        one
        for one in runnable
        if find(one.transport).crosses_once
        and one.seconds < _WORTH_REPLICATING * plain_s.get((one.scheme, one.r), 0)
    ]
    others = [one for one in runnable if one not in coded]
    for jobs in range(1, MOST_WEIGHED_JOBS + 1) if coded else ():
        coded_s, others_s = (min(one.seconds_for(jobs) for one in some) for some in (coded, others))
        if coded_s < _WORTH_REPLICATING * others_s:
            return jobs
    return None

"""Whether each partition of a frame can be computed by itself, and so on any workers."""

from collections.abc import Hashable
from typing import Any

import dask
from dask.core import get_dependencies, istask
from distributed import Future

from cdcnet.dask.tasks import Recipe


def recipes_of(frame: Any) -> list[Recipe] | None:
    """None if partitions share a task, as after a shuffle, or need data that is on a worker."""
    # Dask would join files whose columns are mostly dropped, and leave too few partitions to code.
    with dask.config.set({"optimization.tune.active": False}):
        partitions = frame.to_delayed()
    graph = dict(partitions[0].__dask_graph__())
    seen: set[Hashable] = set()
    recipes = []
    for partition in partitions:
        own, waiting = {}, [partition.key]
        while waiting:
            if (key := waiting.pop()) in own:
                continue
            if key not in graph or isinstance(task := graph[key], Future):
                return None
            # The tasks of Dask's own shuffle wait at a barrier, and only its scheduler runs them.
            if (key in seen and istask(task)) or "shuffle-barrier" in str(key):
                return None
            own[key] = task
            waiting += {*get_dependencies(graph, key), *getattr(task, "dependencies", ())}
        seen.update(own)
        recipes.append(Recipe(own, partition.key))
    return recipes

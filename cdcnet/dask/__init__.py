"""`shuffle` and `sort_values` for Dask DataFrames, with cdcnet in place of Dask's own shuffle."""

from importlib.util import find_spec

if not all(map(find_spec, ("distributed", "pandas", "pyarrow"))):
    raise ImportError(
        "cdcnet.dask needs Dask, pandas and pyarrow; run pip install 'cdcnet[dask]'", name="dask"
    )

from cdcnet.dask.api import shuffle, sort_values

__all__ = ["shuffle", "sort_values"]

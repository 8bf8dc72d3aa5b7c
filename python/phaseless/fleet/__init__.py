"""A utility's whole fleet of feeders on a Dask cluster. It needs `pip install "phaseless[fleet]"`.

Each feeder is one task. A worker reads its inputs, and writes `results/feeder=NAME/part-0.parquet` under the output
folder. A second run does only what is missing or changed.
"""

from ._cluster import run

__all__ = ["run"]

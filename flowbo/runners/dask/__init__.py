"""Runs stages on a Dask cluster: `runner.py` is the study's side, and `worker.py` that of each Dask worker."""

"""Independent tasks, run in this process, on local processes, on any executor or on Dask."""

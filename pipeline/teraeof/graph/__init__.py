"""All that runs Dask: passes, their tasks, the cache, the cluster and progress."""

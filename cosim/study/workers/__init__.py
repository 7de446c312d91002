"""Where a study's cases run: on local cores, or on a Dask cluster."""

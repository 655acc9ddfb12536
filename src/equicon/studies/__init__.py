"""Many solves: multistart, Monte Carlo and bootstrap, on local processes or a Dask cluster."""

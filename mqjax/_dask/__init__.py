"""Work on data that Dask holds. Dask is optional, so it is imported only on use."""

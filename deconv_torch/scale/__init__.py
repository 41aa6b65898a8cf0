"""Work that is larger than memory or than one machine: overlapping tiles, and running them on Dask."""

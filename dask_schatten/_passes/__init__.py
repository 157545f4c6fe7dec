"""Running passes with Dask: map over blocks, tree-reduce, cache, show progress. No mathematics."""

"""Arrays in, arrays out: the numerics, free of kikuchipy, orix and Dask. Not public."""

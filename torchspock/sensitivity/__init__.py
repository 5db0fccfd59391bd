"""The mathematics of derivatives: the linearised optimality conditions, their test, and what follows for the data."""

"""Linear algebra over a tree, with the batch as the last axis."""

"""The Riccati recursion, and the kernels for each size of block and batch."""

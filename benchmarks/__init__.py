"""Measurements of torchspock. Each file here is a command: `python -m benchmarks.NAME`."""

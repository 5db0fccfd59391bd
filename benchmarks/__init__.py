"""Test problems, an independent reference, and the scripts that measure torchspock.

Problems: `instance` describes one, `families` holds the standard workloads, and `generators`, `features` and
`stress_batches` draw seeded variations. Checking: `reference` solves an instance with Clarabel, `nested` evaluates a
trajectory in NumPy, and `comparison` judges a solution by both. Scripts run as `python -m benchmarks.NAME`.
"""

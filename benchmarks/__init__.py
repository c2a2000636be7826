"""Accuracy and speed benchmarks. The tests run short forms of the same experiments."""

"""Jackknife least squares, and the two filters that are built on it."""

"""Tensor maths with no Pyro and no notion of a model."""

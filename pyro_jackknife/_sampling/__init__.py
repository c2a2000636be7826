"""Sequential Monte Carlo over a flat vector of unknowns. It knows nothing of filters or of Pyro."""

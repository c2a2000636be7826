"""The posterior of a model's unknowns, by sequential Monte Carlo on a filter's likelihood."""

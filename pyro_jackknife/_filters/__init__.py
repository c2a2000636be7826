"""One driver for every method, and the Kalman, ensemble and particle filters on it."""

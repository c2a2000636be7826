"""The `Estimator` base, and one module or folder for each estimator."""

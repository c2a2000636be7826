"""What the estimators share: the objective, the search, the status, and the states' bands."""

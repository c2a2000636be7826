"""The model class, and its translation into pure functions of one series."""

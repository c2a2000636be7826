"""A scan whose lanes are weighed and resampled, in groups, after every step."""

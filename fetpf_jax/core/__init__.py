"""What all algorithms take: ensembles, covariances and settings, with their checks and statuses."""

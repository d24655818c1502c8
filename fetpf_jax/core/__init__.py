"""What every part shares: checks, fields, statuses, ensembles and covariances."""

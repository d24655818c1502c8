"""Twin runs, sweeps, climatology and the paper's experiments."""

"""One cycle, and the functions that run it: `step`, `assimilate`, `smooth` and `forecast`."""

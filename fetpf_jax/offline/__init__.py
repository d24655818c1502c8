"""One analysis of an ensemble of restart files, a tile of variables at a time."""

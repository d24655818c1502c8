"""The forecast of a `Multifidelity` model: a few costly runs, and an emulator for the others."""

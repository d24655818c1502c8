"""Seeded filtering problems whose answer is known, and a filter's scores on them.

`problems` and `references` use NumPy and SciPy alone. Even seeds chose the adaptive filter's
constants, so figures are reported on odd ones.
"""

"""Scores, the findings in a finished run, and figures."""

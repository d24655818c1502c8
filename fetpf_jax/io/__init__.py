"""Labelled data, users' tables, and the package's own stored formats."""

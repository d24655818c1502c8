"""Fitting a filter or a model by truncated gradients."""

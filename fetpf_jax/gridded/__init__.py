"""One analysis of an ensemble of labelled fields, a tile at a time."""

from .analysis import MemberAnalysis, analyse

__all__ = ["MemberAnalysis", "analyse"]

"""One analysis of an ensemble of labelled fields on a sphere, a tile at a time."""

from .analysis import MemberAnalysis, analyse

__all__ = ["MemberAnalysis", "analyse"]

"""What a finished run says against itself. It is plain NumPy, and knows nothing of filters."""

from .ensembles import collapsed_weights, dead_spread
from .findings import FilterWarning, Record
from .innovations import innovation_findings
from .methods import method_findings

__all__ = ["FilterWarning", "Record", "findings_in"]


def findings_in(record: Record) -> list[FilterWarning]:
    """The gravest come first."""
    tests = dead_spread, innovation_findings, collapsed_weights, method_findings
    return [each for test in tests for each in test(record)]

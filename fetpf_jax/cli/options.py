"""The flags that commands share."""

import dataclasses
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from ..io.tables.dialect import Dialect
from .flags import FilterFlags, ModelFlags, SeriesFlags


def check_seed(_: Any, seed: int | None) -> None:
    if seed is not None and not 0 <= seed < 2**63:
        raise ValueError("A seed is a whole number from 0 to 2^63 - 1.")


Seed = Annotated[int, Parameter(validator=check_seed, help="Fixes every random draw.")]
Workers = Annotated[
    str | None,
    Parameter(
        help="A number of processes, or a Dask scheduler's address, for host dynamics or tiles."
    ),
]
Precision = Annotated[
    Literal["float32", "float64"], Parameter(help="Most GPUs are far faster in float32.")
]
Batch = Annotated[
    int | None,
    Parameter(help="The most runs that a device takes at once (default as many as fit)."),
]
Json = Annotated[bool, Parameter(help="Print one JSON object in place of the table.")]
ModelGroup = Annotated[ModelFlags, Parameter(name="*", group="Model")]
FilterGroup = Annotated[FilterFlags, Parameter(name="*", group="Filter")]
SeriesGroup = Annotated[SeriesFlags, Parameter(name="*", group="Observations")]
Reading = Annotated[Dialect, Parameter(name="*", group="Reading files")]


@Parameter(name="*", group="Protocol")
@dataclasses.dataclass(frozen=True, kw_only=True)
class ProtocolFlags:
    """How long and how often.

    Args:
        runs: The number of independent runs.
        cycles: The length of each.
        spinup: The number of first cycles that are not scored (default a tenth, up to 1000).
    """

    runs: int = 20
    cycles: int = 10_000
    spinup: int | None = None
    seed: Seed = 0

    def lengths(self) -> dict[str, Any]:
        spinup = min(self.cycles // 10, 1000) if self.spinup is None else self.spinup
        return {"runs": self.runs, "cycles": self.cycles, "spinup": spinup}

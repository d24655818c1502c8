"""`fetpf plot`."""

from typing import TYPE_CHECKING

from ..core.checks import check_count
from ..diagnostics.plots.canvas import FIGURE_SUFFIXES, save_figure
from ..diagnostics.plots.maps import variables_of
from ..diagnostics.plots.plot import plot
from ..io.files import check_apart, check_output
from ..io.stored.results import load_result, one_series
from .commands import Plot
from .flags import refuse
from .member_files import SUMMARY
from .terminal import note

if TYPE_CHECKING:
    import xarray as xr


def main(flags: Plot) -> None:
    result = flags.result
    output = flags.output or result.with_suffix(".png")
    check_output(output, FIGURE_SUFFIXES)
    check_apart([output], [result])
    dataset = load_result(result / SUMMARY if result.is_dir() else result)

    if dataset.attrs["format"] == "fetpf-sweep":
        refuse("to a sweep", components=flags.components, last=flags.last)
    dataset = one_series(dataset, flags.series, "name one by --series")
    if dataset.attrs["format"] == "fetpf-analysis":
        refuse("to maps", last=flags.last)
        dataset = _maps_of(dataset, _chosen(flags.components, variables_of(dataset)))
    elif flags.components is not None:
        known = dataset["component"].values.tolist()
        dataset = dataset.sel(component=_chosen(flags.components, known))
    if flags.last is not None:
        check_count("--last", flags.last)
        dataset = dataset.isel(time=slice(-flags.last, None))
    save_figure(output, plot(dataset, flags.panels, score=flags.score, axis=flags.axis))
    note(f"Wrote {output}.")


def _chosen(components: str | None, known: list[str]) -> list[str]:
    wanted = known if components is None else [name.strip() for name in components.split(",")]
    if not set(wanted) <= set(known):
        raise ValueError(f"--components must be among {', '.join(known[:12])}, got {components}")
    return list(dict.fromkeys(wanted))


def _maps_of(summary: "xr.Dataset", names: list[str]) -> "xr.Dataset":
    chosen = summary[[f"{x}_{kind}" for x in names for kind in ("mean", "increment", "spread")]]
    observed = {name: x for name, x in summary.coords.items() if "observation" in x.dims}
    return chosen.assign_coords(observed)

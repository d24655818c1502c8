"""What all figures share."""

from typing import TYPE_CHECKING, Any

from ...io.files import PathLike, atomic

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIGURE_SUFFIXES = (".png", ".pdf", ".svg")


def new_figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=120, layout="constrained")


def literal(text: Any) -> str:
    """Users' text, kept from matplotlib's mathematics and from its hiding of `_labels`."""
    text = "".join(c if c.isprintable() else " " for c in str(text)).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def save_figure(path: PathLike, figure: "Figure") -> None:
    with atomic(path, FIGURE_SUFFIXES) as draft:
        figure.savefig(draft)

"""The look that all the pictures share."""

from pathlib import Path

from matplotlib.figure import Figure

OURS, THEIRS, GUIDE = "#0072b2", "#d55e00", "#555555"


def new_figure(width: float, height: float) -> Figure:
    return Figure((width, height), dpi=110, layout="constrained")


def save(figure: Figure, path: Path) -> None:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, metadata={"Software": None}, pil_kwargs={"optimize": True})
    print(f"\nWrote {path}")

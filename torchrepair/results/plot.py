"""The picture of a repair."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from ..exact.proposal import Step

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PLAIN = {"parse_math": False, "usetex": False}  # a user's `$` is no formula


class Bar(NamedTuple):
    name: str
    share: float  # of the cost
    label: str


def plot_repair(title: str, shown: list[Bar], count: int, history: list[Step]) -> Figure:
    """`shown` holds the largest of `count` changes."""
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError(
            "plot() needs matplotlib. Install it, or torchrepair's `plot` extra."
        ) from None
    course = len(history) > 1
    height = max(4.5 if course else 2.0, 1.4 + 0.36 * len(shown))
    figure = plt.figure(figsize=(11 if course else 8, height), layout="constrained")
    figure.suptitle(title)
    grid = figure.add_gridspec(3, 2 if course else 1)
    _draw_changes(figure.add_subplot(grid[:, 0]), shown, count)
    if course:
        _draw_course([figure.add_subplot(grid[row, 1]) for row in range(3)], history)
    return figure


def _draw_changes(axes: Axes, shown: list[Bar], count: int) -> None:
    if not shown:
        axes.set_axis_off()
        return
    bars = axes.barh(range(len(shown)), [100 * c.share for c in shown], height=0.6)
    axes.bar_label(bars, [c.label for c in shown], padding=4)
    axes.set_yticks(range(len(shown)), [c.name for c in shown], **_PLAIN)
    axes.set_ylim(max(len(shown), 3) - 0.5, -0.5)
    axes.set_xlim(0, 145 * max(shown[0].share, 0.01))
    axes.set_xticks([tick for tick in axes.get_xticks() if tick <= min(100, axes.get_xlim()[1])])
    some = f", for the largest {len(shown)} of {count:,}" if count > len(shown) else ""
    axes.set_xlabel(f"share of the cost (%){some}")
    axes.spines[["top", "right"]].set_visible(False)


def _draw_course(panels: list[Axes], history: list[Step]) -> None:
    refined = any(step.method == "refine" for step in history)
    curves = {"t": "violation (for t*)" if refined else "t*", "cost": "cost r", "lam": "λ"}
    for axes, (name, label) in zip(panels, curves.items(), strict=True):
        values = [getattr(step, name) for step in history]
        axes.plot(values, marker=".")
        axes.set_ylabel(label)
        axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        axes.tick_params(labelbottom=axes is panels[-1])
        axes.spines[["top", "right"]].set_visible(False)
        if name == "lam" and any(value > 0 for value in values):
            axes.set_yscale("log", base=2)
            axes.yaxis.set_major_formatter("{x:.3g}")
    panels[-1].set_xlabel("step")

"""The picture of a repair."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from ..conic.arrays import Floats, Mask
from ..methods.problem.proposal import Step
from ..network.region.section import Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

_PLAIN = {"parse_math": False, "usetex": False}  # a user's `$` is no formula
_POINTS = 5000  # in a panel; more would only hide one another


class Bar(NamedTuple):
    name: str
    share: float  # of the cost
    label: str


class Moved(NamedTuple):
    """One parameter's values for some inputs; (inputs, entries)."""

    name: str
    before: Floats
    after: Floats
    was_solvable: Mask  # (inputs,)


def _figure(title: str, width: float, height: float) -> Figure:
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError(
            "plot() needs matplotlib. Install it, or torchrepair's `plot` extra."
        ) from None
    figure = plt.figure(figsize=(width, height), layout="constrained")
    figure.suptitle(title)
    return figure


def plot_repair(title: str, shown: list[Bar], count: int, history: list[Step]) -> Figure:
    """`shown` holds the largest of `count` changes."""
    course = len(history) > 1
    height = max(4.5 if course else 2.0, 1.4 + 0.36 * len(shown))
    figure = _figure(title, 11 if course else 8, height)
    grid = figure.add_gridspec(3, 2 if course else 1)
    _draw_changes(figure.add_subplot(grid[:, 0]), shown, count)
    if course:
        _draw_course([figure.add_subplot(grid[row, 1]) for row in range(3)], history)
    return figure


def plot_model_repair(
    title: str, shown: list[Bar], count: int, outputs: list[Moved], section: Section | None
) -> Figure:
    """The changes as bars, and under them the outputs and the region, before and after."""
    heights = [0.8 + 0.3 * max(len(shown), 3), *[3.6] * (bool(outputs) + bool(section))]
    columns = max(len(outputs), 1)
    figure = _figure(title, max(8, 3.8 * columns), sum(heights) + 0.5)
    top, *bottom = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    _draw_changes(top.add_subplot(), shown, count)
    for column, moved in enumerate(outputs):
        _draw_outputs(bottom[0].add_subplot(1, columns, column + 1), moved)
    if section:
        _draw_section(bottom[-1], section)
    return figure


def _draw_section(figure: SubFigure, section: Section) -> None:
    panels = figure.subplots(1, 2, sharey=True)
    label = "room (deviations of the outputs)"
    top = max(abs(room).max() for room in (section.before, section.after))
    for axes, room, when in zip(panels, section[2:], ("before", "after"), strict=True):
        axes.set(
            xlabel=section.names[0], title=f"{when}: {(room < 0).mean():.1%} of the slice fails"
        )
        if room.ndim == 1:
            axes.plot(section.ticks[0], room)
            axes.axhline(0, color="C3", linewidth=0.8)
            continue
        inside = axes.pcolormesh(*section.ticks, room, cmap="Blues", vmin=0, vmax=top)
        inside.set_cmap(inside.get_cmap().with_extremes(under="C3"))
        axes.set(xlim=section.ticks[0][[0, -1]], ylim=section.ticks[1][[0, -1]])
    panels[0].set_ylabel([*section.names, label][1])
    if len(section.names) > 1:
        figure.colorbar(inside, ax=panels, label=label, extend="min")


def _draw_outputs(axes: Axes, moved: Moved) -> None:
    every = 1 + moved.before.size // _POINTS
    kinds = (moved.was_solvable, "was solvable", "grey"), (~moved.was_solvable, "was not", "C3")
    for rows, label, color in kinds:
        before, after = (values[rows].ravel()[::every] for values in (moved.before, moved.after))
        axes.plot(before, after, ".", markersize=3, color=color, label=label)
    centre = sum(axes.get_xlim()) / 2
    axes.axline((centre, centre), slope=1, color="black", linewidth=0.6, label="unchanged")
    axes.set(xlabel="output before", ylabel="output after")
    axes.set_title(moved.name, fontdict=_PLAIN)
    axes.legend(frameon=False)
    axes.spines[["top", "right"]].set_visible(False)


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

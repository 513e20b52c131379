"""What a network's repair says of itself, and what it advises."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..network.alternation import Ending
from ..network.finished import Finished
from ..network.repairs import Obstacle, RegionCoverage
from ..network.risk import ERROR_CHANCE
from ..text import shorten
from .report import ROWS

# The message gives advice once the drift, as a length, is `_FAR_OVER_BOUND` times its bound.
_FAR_OVER_BOUND = 2.0


def success_message(found: Finished) -> str:
    outcome = found.outcome
    before = len(outcome.first.unsolvable)
    message = f"The problem is certified solvable for all {outcome.first.count:,} inputs"
    message += f"; {before:,} were not." if before else "."
    if found.mixes_rows:
        message += " That holds only in the batches given, since the model mixes a batch's rows."
    if outcome.margin_is_reduced:
        message += " The constraints leave no space for so wide a margin, so some rows have less."
    if outcome.attempt.ending is not Ending.DONE and (outcome.margin or not outcome.coverage):
        is_late = outcome.attempt.ending is Ending.OUT_OF_TIME
        why = "the time limit came first" if is_late else "no step gave it"
        rounding = "a margin for rounding, which other batch sizes may need"
        message += f" Some lack {'the margin' if outcome.margin else rounding}: {why}."
    # A region's own points may have asked for the drift.
    next_one = _region_sentence(outcome.coverage) if outcome.coverage else _drift_advice(found)
    return " ".join(filter(None, [message, next_one, _risk_sentence(found)]))


def _region_sentence(coverage: RegionCoverage) -> str:
    if coverage.obstacle is None:
        cells = f"{coverage.cells:,} cell{'s' * (coverage.cells > 1)}"
        return f"It is proved solvable on the whole region, by bounds on {cells}."
    percent = min(math.floor(10_000 * coverage.fraction), 9999) / 100
    proved = f"{percent:g}% of the region was proved"
    why = {
        Obstacle.NO_BOUNDS: f"the model uses {coverage.operation}, for which there are no bounds. "
        "Rewrite that part of its forward",
        Obstacle.NO_INTERIOR: "the problem or its dual has no point strictly inside its nonlinear "
        "cones. Write any implicit equation as an equation, and give each variable a bound",
        Obstacle.NO_SLACK: f"{proved}, and elsewhere the outputs have no finite bounds, or come "
        "too near the boundary for them. If the last function can end on the boundary, as a ReLU "
        "or a clamp can, add a small offset to it. A jump, an equation among the outputs or a "
        "coarse dtype can also be the cause",
        Obstacle.TOO_MANY_CELLS: f"{proved} in {coverage.cells:,} cells. Try a smaller region, a "
        "margin, or a time_limit, which lets the proof go on for that long",
    }.get(coverage.obstacle, f"the time limit came when {proved}. Try a larger time_limit")
    return f"The region is not proved, though no unsolvable input is known in it: {why}."


def _region_failure(found: Finished, coverage: RegionCoverage) -> str:
    assert coverage.unsolvable is not None
    point = shorten(", ".join(f"{x:.9g}" for x in coverage.unsolvable.flatten().tolist()), 120)
    if coverage.obstacle is Obstacle.HOPELESS:
        return (
            f"No weights can mend the input [{point}] of the region, so nothing was repaired. Some "
            "outputs do not depend on the weights that may change, and there they make the problem "
            "unsolvable whatever the others are. Shrink the region, or let the weights behind "
            "those outputs change."
        )
    if coverage.is_broken:
        return (
            f"No repair was found: the outputs are NaN or infinite at the input [{point}] of the "
            "region. Correct the model, or shrink the region."
        )
    remains = f"the input [{point}] of the region remains unsolvable"
    if found.is_late:
        return (
            f"The time limit came first: {remains}, and {coverage.fraction:.0%} of the region was "
            "proved. Try a larger time_limit."
        )
    return f"No repair was found: {remains}.{_cures(found, 'shrink the region')}"


def _cures(found: Finished, *others: str) -> str:
    cures = ["lower the margin"] * bool(found.outcome.margin)
    cures += ["let more weights change"] * found.has_other_weights
    cures += ["widen the metric's bounds"] * found.has_bounds
    return f" Try this: {'; or '.join([*cures, *others])}." if cures or others else ""


def _drift_advice(found: Finished) -> str:
    bound = found.outcome.pointwise.estimate
    if found.drift is None or not bound:
        return ""
    ratio = (found.drift.cost(found.metric) / bound) ** (1 / found.metric.power)
    if ratio < _FAR_OVER_BOUND:
        return ""
    fact = f"The outputs moved {ratio:,.1f} times as far as they would have to, each by itself."
    if found.space:
        return f'{fact} Pass measure="outputs" to keep the predictions.'
    if found.is_hurried:
        return f"{fact} A larger time_limit may bring them nearer."
    if found.has_other_weights:
        return f"{fact} Let more layers change, with weights=, to bring them nearer."
    return f"{fact} No nearer repair was found. It may take a wider network."


def _risk_sentence(found: Finished) -> str:
    if (risk := found.risk) is None:
        return "The time limit came before the holdout was judged." if found.has_holdout else ""
    sentence = (
        f"Of {risk.inputs:,} held-out inputs, {risk.unsolvable:,} are not certified, so with "
        f"{1 - ERROR_CHANCE:.0%} confidence at most {100 * risk.bound:.3g}% of inputs like them "
        "are unsolvable."
    )
    if found.wanted_risk is None:
        return f"{sentence} To lower that, pass risk=." if risk.unsolvable else sentence
    return f"{sentence} That took margin={found.outcome.margin:.3g}."


def _listed(positions: Sequence[int]) -> str:
    return ", ".join(map(str, positions[:ROWS])) + (", …" if len(positions) > ROWS else "")


def failure_message(found: Finished) -> str:
    outcome = found.outcome
    ending = outcome.attempt.ending
    survey = outcome.attempt.survey
    if ending is Ending.UNREPAIRABLE:
        return (
            "No values of these parameters make the problem solvable, so no weights do. Give them "
            "values and call diagnose(problem) to see the cause."
        )
    if ending is Ending.HOPELESS_INPUTS:
        return _hopeless_message(found)
    coverage = outcome.coverage
    is_refuted = coverage and coverage.unsolvable is not None
    if coverage and is_refuted and (found.is_unrepairable or not survey.unsolvable):
        return _region_failure(found, coverage)
    late = f"{'0% of the region was proved. ' * bool(coverage)}Try a larger time_limit."
    if not survey.complete:
        return f"The time limit came before every input was judged. {late}"
    if not survey.unsolvable:
        return _risk_failure(found)
    remain = f"{len(survey.unsolvable):,} of {survey.count:,} inputs remain unsolvable"
    remain += f", at positions {_listed(survey.unsolvable)}."
    if ending is Ending.OUT_OF_TIME or (coverage and found.is_late):
        return f"The time limit came first: {remain} {late}"
    cure = _cures(found)
    if ending is Ending.NO_GRADIENT:
        return (
            f"No repair was found: {remain} For some, no gradient reaches the weights that may "
            "change. Look for a detach(), or a last function that cannot reach a solvable "
            f"output.{cure}"
        )
    return (
        f"No repair was found: {remain}{cure} The model's last function may not reach a solvable "
        "output. If the outputs must meet an equation exactly, use float64, or build it into the "
        "model."
    )


def _hopeless_message(found: Finished) -> str:
    pointwise = found.outcome.pointwise
    assert pointwise.first_hopeless is not None
    hopeless = pointwise.hopeless
    given = []
    for layout in found.metric.layouts:
        constant = found.metric.constant[layout.slice]
        if constant.any():
            values = ", ".join(f"{x:.6g}" for x in pointwise.first_hopeless[layout.slice][constant])
            name = layout.name if constant.all() else f"part of {layout.name}"
            given.append(f"{name} = {shorten(values, 40)}")
    which = "input" if len(hopeless) == 1 else "inputs"
    return (
        f"No weights can mend {which} {_listed(hopeless)}, so nothing was repaired. Some "
        "outputs do not depend on the weights that may change, and they make the problem "
        f"unsolvable whatever the others are. Input {hopeless[0]} has {' and '.join(given)}. "
        "Correct or drop such inputs, or let the weights behind those outputs change."
    )


def _risk_failure(found: Finished) -> str:
    wanted = f"risk={found.wanted_risk:g}"
    if found.outcome.attempt.ending is Ending.OUT_OF_TIME or found.risk is None:
        return (
            f"The time limit came before a margin was found for {wanted}. Try a larger time_limit."
        )
    return (
        f"No margin gave {wanted}. The least was {found.risk.bound:.3g}, with "
        f"margin={found.outcome.margin:.3g}, where {found.risk.unsolvable:,} of "
        f"{found.risk.inputs:,} held-out inputs are not certified. Pass more inputs that are like "
        "the held-out ones, or accept a larger risk."
    )

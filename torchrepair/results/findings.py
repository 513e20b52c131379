"""What a diagnosis means to the user. Only what was proved is stated; the rest is a guess."""

from ..certify.classify import Finding

EXPLANATIONS = {
    Finding.UNBOUNDED: (
        "Bound the entries listed against their direction, or check the signs in the objective. "
        "There may be other such directions."
    ),
    Finding.SOLVABLE: (
        "It and its dual have checked points, strictly inside any curved constraints, so a "
        "solution exists. Solvers may struggle: rescale the data to near 1."
    ),
    Finding.WEAKLY_INFEASIBLE: (
        "No feasible point was found, nor a proof that there is none. The problem appears weakly "
        "infeasible: points come as near as you like to meeting the constraints, but never meet "
        "them, so a solver may call it solved. If so, any loosening makes it feasible: see "
        "repair(*relax(problem))."
    ),
    Finding.DUAL_WEAKLY_INFEASIBLE: (
        "The problem is feasible. No straight ray was found that improves it for ever, yet its "
        "dual appears infeasible. It may be unbounded along a curve, as log(x) is, or have a "
        "duality gap. Bound the variables, or loosen constraints that leave no interior."
    ),
    Finding.PRIMAL_UNATTAINED: (
        "The optimum appears not to be attained: the objective may approach it only as the "
        "variables grow without bound. Bound them, or add a small regularizer."
    ),
    Finding.DUAL_UNATTAINED: (
        "The dual optimum appears not to be attained. No interior point of the constraints was "
        "found; without one, multipliers may not exist, and solvers lose accuracy. Loosen the "
        "constraints a little, or state the equalities that they imply."
    ),
    Finding.NO_INTERIOR: (
        "The problem and its dual are feasible, but no pair of solutions passed the checks, and no "
        "interior point of moderate size was found for either. The solution may be too large for a "
        "solver, or there may be a duality gap or an optimum that is not attained. Rescale the "
        "variables, or bound them and loosen the constraints a little."
    ),
    Finding.UNKNOWN: (
        "No solution and no proof against one passed the checks. Try rescaling the data to near 1."
    ),
}
SOLVED = "A primal and a dual solution were found and checked."
SOLVED_INTEGER = "An integer point was found and checked, and the objective is proved bounded."
OUT_OF_TIME = "The time limit came before any certificate. Try a larger time_limit."
NO_RULE = (
    "No point of the box was found to fail, but nor is it proved solvable: it has too many corners "
    "to check, and no affine rule was found for it. Split the box, or narrow it."
)
NO_INTERIOR_AT_CORNER = (
    "The box is not proved solvable. On curved constraints, that needs points strictly inside "
    "them, and inside those of the dual, and a corner had none. Loosen those constraints, bound "
    "the variables, or give scenarios."
)
RULE_GAP = (
    "It is chosen so that one affine rule serves the whole box. Other solutions may need less."
)
LOGARITHMIC_DIRECTION = "The direction is that of the variables' logarithms."
INTEGRALITY = (
    "Integrality is to blame: no conflict was found in the continuous relaxation. That no integer "
    "point exists rests on the solver's word."
)
SHRUNK_BY_INTEGRALITY = (
    "The continuous relaxation is proved infeasible. That these entries alone are enough for "
    "integer variables rests on the solver's word."
)


def conflict_advice(*, irreducible: bool, is_late: bool, can_shift: bool, gp: bool) -> str:
    advice = "To end a conflict, correct or drop one of its entries."
    if not irreducible:
        advice = "At least one entry of each conflict must be corrected or dropped."
        advice += " Time ran out, and a larger time_limit may give a smaller one." * is_late
    call = "repair(*relax(problem, gp=True), gp=True)" if gp else "repair(*relax(problem))"
    shift = f" {call} finds the least shift of the constraints." if can_shift else ""
    return f"{advice} There may be other conflicts.{shift}"

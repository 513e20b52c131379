"""What each finding of `certify.classify` means to the user."""

from ..certify.classify import Finding

EXPLANATIONS = {
    Finding.UNBOUNDED: "Bound one of these entries, or check the signs in the objective.",
    Finding.SOLVABLE: (
        "It and its dual have checked interior points, so a solution exists. Solvers may "
        "struggle: rescale the data to near 1."
    ),
    Finding.WEAKLY_INFEASIBLE: (
        "The problem appears weakly infeasible: points come as near as you like to meeting the "
        "constraints, but only by growing without bound, and none was found that meets them. Any "
        "loosening makes it feasible: see repair(*relax(problem))."
    ),
    Finding.DUAL_WEAKLY_INFEASIBLE: (
        "The problem is feasible and no straight ray improves it for ever, yet its dual appears "
        "infeasible. It may be unbounded along a curve, as log(x) is, or have a duality gap. "
        "Bound the variables, or loosen constraints that leave no interior."
    ),
    Finding.PRIMAL_UNATTAINED: (
        "The optimum appears not to be attained: the objective approaches it only as the "
        "variables grow without bound. Bound them, or add a small regularizer."
    ),
    Finding.DUAL_UNATTAINED: (
        "The dual optimum appears not to be attained: the constraints leave no interior point, "
        "so no multipliers exist and solvers lose accuracy. Loosen them a little, or state the "
        "equalities that they imply."
    ),
    Finding.NO_INTERIOR: (
        "Neither the problem nor its dual has an interior point, and no pair of solutions was "
        "found: there is a duality gap, or an optimum that is not attained. A solver's value "
        "cannot be trusted. Loosen the constraints a little and bound the variables."
    ),
    Finding.UNKNOWN: (
        "No solution and no proof against one passed the checks. Try rescaling the data to near 1."
    ),
}
SOLVED = "A primal and a dual solution were found and checked."
INFEASIBLE = (
    "Correct or drop any one entry listed. repair(*relax(problem)) finds the least shift of "
    "the constraints that ends every conflict."
)
OUT_OF_TIME = "The time limit came before any certificate. Try a larger time_limit."

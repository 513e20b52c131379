"""All that CVXPY exports, through diagnose() and repair(): taken, or refused with a true message.

Each row has an objective and constraints, on which CVXPY's own solve gives the least value. A bound
of one less than that is then infeasible, and its repair must cost 1.
"""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

import torchrepair as tr

# CVXPY's advice on the rarer atoms.
pytestmark = pytest.mark.filterwarnings("ignore:::cvxpy", f"ignore:::{__name__}")

# These are tried in test_integer.py and test_geometric.py.
INTEGER_OR_GEOMETRIC = {
    *("FiniteSet", "boolean", "integer"),
    *("cumprod", "diff_pos", "eye_minus_inv", "gmatmul", "one_minus_pos", "pf_eigenvalue"),
    *("prod", "Prod", "resolvent"),
}
# Base classes, and a cone that only CVXPY's compiler makes.
NOT_FOR_MODELS = {"Constraint", "Cone", "SvecPSD"}

x0, S0 = np.array([0.7, 1.3, 0.4]), np.array([[2.0, 0.5], [0.5, 1.0]])
M0, z0 = np.array([[1.0, -2.0], [0.5, 3.0]]), np.array([1 + 2j, -0.5j, 0.3])
H0 = np.array([[2, 0.5 - 0.3j], [0.5 + 0.3j, 1]])
x, t, M = cp.Variable(3, "x"), cp.Variable(name="t"), cp.Variable((2, 2), "M")
S, z = cp.Variable((2, 2), "S", symmetric=True), cp.Variable(3, "z", complex=True)
H, u = cp.Variable((2, 2), "H", hermitian=True), cp.Variable(name="u", nonneg=True)
POINT = {x: x0, S: S0, M: M0, z: z0, H: H0, u: 2.0}
given = cp.Parameter(name="given", nonneg=True, value=0.5)  # which every repair here holds


def each(names, *arguments):
    return {name: lambda name=name: getattr(cp, name)(*arguments) for name in names.split()}


def inner():
    return partial_optimize(cp.Problem(cp.Minimize(t), [t >= cp.sum(x) + given]), [t])


def support():
    y = cp.Variable(3)
    return cp.suppfunc(y, [cp.norm(y) <= 1])(x)


def linearized():
    y = cp.Variable(3, value=x0)
    return cp.linearize(cp.sum_squares(y)) + cp.transforms.indicator([y == x])


def objectives():
    return [cp.Minimize(cp.sum_squares(x)), cp.Minimize(cp.norm1(x))]


ATOMS = {
    **each("abs conj cummax cumsum diff entr exp geo_mean GeoMean GeoMeanApprox harmonic_mean", x),
    **each("huber inv_pos inv_prod log log1p log_normcdf log_sum_exp loggamma logistic max", x),
    **each("mean min neg norm norm1 norm2 norm_inf pnorm Pnorm PnormApprox pos ptp sqrt", x),
    **each("square std sum Sum sum_squares tv var vec_to_upper_tri deep_flatten", x),
    **each("diag mixed_norm normNuc sigma_max squeeze trace Trace transpose upper_tri", M),
    **each("lambda_max lambda_min log_det psd_wrap symmetric_wrap tr_inv von_neumann_entr", S),
    **each("lambda_sum_largest lambda_sum_smallest", S, 1),
    **each("power Power PowerApprox sum_largest sum_smallest", x, 2),
    **each("dotsort kl_div matmul maximum minimum MulExpression multiply outer", x, x0[::-1]),
    **each("rel_entr scalar_product vdot", x, x0[::-1]),
    **each("conv convolve", x0, x),
    **each("concatenate hstack stack vstack AddExpression", [x, 2 * x]),
    **each("matrix_frac MatrixFrac", x[:2], S),
    **each("quad_form QuadForm", x[:2], S0),
    **each("real imag", z),
    **each("broadcast_to", x, (2, 3)),
    **each("partial_trace partial_transpose", cp.kron(S0, S), (2, 2), 0),
    **each("moveaxis", M, [0], [1]),
    **each("swapaxes", M, 0, 1),
    **each("permute_dims", M, (1, 0)),
    **each("bmat", [[M, S]]),
    **each("cvar", x, 0.5),
    **each("einsum", "ij,jk->ik", M, S0),
    **each("hermitian_wrap", H),
    **each("kron", S0, M),
    **each("perspective", cp.sum_squares(x), u),
    **each("promote", u, (2,)),
    **each("quad_over_lin", x, u),
    **each("quantum_rel_entr", S, np.eye(2), (1, 1)),
    **each("reshape", M, (4,), "C"),
    **each("scalene", x, 1, 2),
    **each("skew_symmetric_wrap", M - M.T),
    **each("vec", M, "F"),
    **each("xexp", u),
    "quantum_cond_entr": lambda: cp.quantum_cond_entr(S, (2, 1), 0, (1, 1)),
    "indicator": lambda: cp.sum(x) + cp.transforms.indicator([x <= 9 * given]),
    "linearize": linearized,
    "partial_optimize": inner,
    "suppfunc": support,
    "weighted_sum": lambda: cp.transforms.weighted_sum(objectives(), [1, 2]).expr,
    "targets_and_priorities": lambda: (
        cp.transforms.targets_and_priorities(objectives(), [1, 2], [0, 0]).expr
    ),
    "max of objectives": lambda: cp.transforms.max(objectives(), [1, 2]).expr,
    "log_sum_exp of objectives": lambda: cp.transforms.log_sum_exp(objectives(), [1, 2]).expr,
    "exact power": lambda: cp.power(x, 1.7, approx=False),
    "exact geo_mean": lambda: cp.geo_mean(x, approx=False),
    "exact pnorm": lambda: cp.pnorm(x, 3, approx=False),
    "huber of a parameter": lambda: cp.huber(x, given),
}
COMPLEX = {
    **each("abs conj cumsum norm1 norm2 norm_inf sum_squares", z),
    **each("lambda_max lambda_min log_det normNuc sigma_max trace von_neumann_entr", H),
    **each("lambda_sum_largest", H, 1),
    **each("matrix_frac", z[:2], H),
    **each("quad_form", z[:2], H0),
    **each("quad_over_lin", z, u),
    **each("kron matmul multiply", H0, H),
    "quad_form of a parameter": lambda: cp.quad_form(
        z[:2], cp.Parameter((2, 2), complex=True, PSD=True, value=H0)
    ),
    "quotient": lambda: z / cp.Parameter(complex=True, value=1 + 2j),
}
CONSTRAINTS = {
    "Equality": lambda: t == x[0],
    "Inequality": lambda: t >= x,
    "Zero": lambda: cp.Zero(t - x[0]),
    "NonNeg": lambda: cp.NonNeg(t - x),
    "NonPos": lambda: cp.NonPos(x - t),
    "SOC": lambda: cp.SOC(t, x),
    "complex SOC": lambda: cp.SOC(t, z),
    "imaginary SOC": lambda: cp.SOC(t, 1j * x),
    "complex Zero": lambda: cp.Zero(1j * t - z[1]),
    "PSD": lambda: t * np.eye(2) >> S,
    "complex PSD": lambda: t * np.eye(2) >> H,
    "stacked PSD": lambda: cp.PSD(cp.stack([t * np.eye(2) - S, t * np.eye(2) - 2 * S])),
    "ExpCone": lambda: cp.ExpCone(x[0], x[1], t),
    "PowCone3D": lambda: cp.PowCone3D(t, x[0], x[1], 0.3),
    "PowCone3DApprox": lambda: cp.PowCone3DApprox(t, x[0], x[1], 0.25),
    "PowConeND": lambda: cp.PowConeND(cp.hstack([t, x[:2]]), x[2], np.array([0.2, 0.3, 0.5])),
    "RelEntrConeQuad": lambda: cp.RelEntrConeQuad(x, x[::-1], t * np.ones(3), 2, 2),
}
ATTRIBUTES = {
    **{name: {name: True} for name in ("nonneg", "nonpos", "pos", "neg", "symmetric", "diag")},
    **{name: {name: True} for name in ("PSD", "NSD", "complex", "imag", "hermitian")},
    "sparsity": {"sparsity": ([0, 1], [1, 1])},
    "bounds": {"bounds": [-1, 0.5]},
    "complex PSD": {"complex": True, "PSD": True},
    "complex NSD": {"complex": True, "NSD": True},
}
# Quasiconvex functions.
NOT_DCP = {
    **each("ceil floor length sign", x),
    **each("condition_number", S),
    **each("dist_ratio", x, x0, -x0),
    **each("gen_lambda_max", S, S0),
}
BREAKS_CVXPY = {
    "OpRelEntrConeQuad": lambda: cp.OpRelEntrConeQuad(S, cp.Constant(S0), t * np.eye(2), 1, 1),
    "complex partial_optimize": lambda: inner() + cp.norm(z) <= 1,
    "complex psd_wrap": lambda: cp.quad_form(z[:2], cp.psd_wrap(H0)) <= 1,
}


def scalar(expression):
    """A convex scalar that tells the entries, and the parts of each, apart."""
    if expression.is_complex():
        expression = cp.real(expression) + 2 * cp.imag(expression)
    weights = np.arange(1.0, 1 + expression.size).reshape(expression.shape)
    total = cp.sum(cp.multiply(weights, expression)) if expression.shape else expression
    return total if total.is_convex() else -total


def pins(*parts):
    used = {v.id for part in parts for v in part.variables()}
    return [v == value for v, value in POINT.items() if v.id in used]


def solved(problem):
    """CVXPY's optimal value. Values left in the variables would break its next `cvar`."""
    problem.solve(solver=cp.CLARABEL)
    assert problem.status == cp.OPTIMAL
    for variable in problem.variables():
        variable.save_value(None)
    return problem.solution.opt_val


def assert_repaired(problem, result):
    assert result.status == "repaired", result.message
    result.apply()
    solved(problem)


def check(objective, constraints):
    least = solved(problem := cp.Problem(cp.Minimize(objective), constraints))
    assert tr.diagnose(problem).status == "solvable"
    assert tr.repair(problem, []).objective == pytest.approx(least, rel=1e-4, abs=1e-5)

    bound = cp.Parameter(value=least - 1)
    problem = cp.Problem(cp.Minimize(0), [*constraints, objective <= bound])
    found = tr.diagnose(cp.Problem(cp.Minimize(objective), problem.constraints))
    assert found.status == "infeasible" and found._repr_html_()
    assert any(constraint is problem.constraints[-1] for constraint, _ in found.conflict)
    result = tr.repair(problem, [bound])
    assert result.cost == pytest.approx(1, rel=1e-3)
    assert_repaired(problem, result)


def test_the_table_has_all_that_cvxpy_exports():
    homes = ("cvxpy.atoms", "cvxpy.constraints", "cvxpy.transforms")
    exported = {
        name
        for module in (cp, cp.atoms, cp.constraints, cp.transforms)
        for name, value in vars(module).items()
        if callable(value) and getattr(value, "__module__", "").startswith(homes)
    }
    listed = {*ATOMS, *CONSTRAINTS, *NOT_DCP, *BREAKS_CVXPY}
    assert not exported - listed - INTEGER_OR_GEOMETRIC - NOT_FOR_MODELS
    assert not set(x.attributes) - {*ATTRIBUTES, *INTEGER_OR_GEOMETRIC}


@pytest.mark.parametrize("name", ATOMS)
def test_an_atom(name):
    check(objective := scalar(ATOMS[name]()), pins(objective))


@pytest.mark.parametrize("name", COMPLEX)
def test_an_atom_of_complex_arguments(name):
    check(objective := scalar(COMPLEX[name]()), pins(objective))


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_a_constraint(name):
    check(t, [constraint := CONSTRAINTS[name](), *pins(constraint)])


def distance(X, target):
    return cp.sum(cp.abs(X - target))


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_a_variables_attribute(name):
    X = cp.Variable((2, 2), **ATTRIBUTES[name])
    check(distance(X, M0 + 1j * S0 if X.is_complex() else M0), [])


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_a_parameters_attribute(name):
    """From zero, the least change to within 0.5 of the best that the attribute allows."""
    X, P = (kind((2, 2), **ATTRIBUTES[name]) for kind in (cp.Variable, cp.Parameter))
    target = 4 * (M0 + 1j * S0 if X.is_complex() else M0) - np.diag([15, 0])
    reach = cp.Problem(cp.Minimize(distance(X, target)), []).solve(cp.CLARABEL) + 0.5
    least = cp.Problem(cp.Minimize(distance(X, 0)), [distance(X, target) <= reach])
    free = cp.Variable((2, 2), complex=X.is_complex())
    problem = cp.Problem(cp.Minimize(0), [free == P, distance(free, target) <= reach])
    result = tr.repair(problem, values=[np.zeros((2, 2))])
    assert result.cost == pytest.approx(least.solve(cp.CLARABEL), rel=1e-3)
    assert_repaired(problem, result)
    assert tr.diagnose(problem).status == "solvable"


@pytest.mark.parametrize("name", ["symmetric", "PSD"])
def test_stacked_matrices(name):
    X, P = (kind((3, 2, 2), **{name: True}) for kind in (cp.Variable, cp.Parameter))
    target = np.stack([S0, 2 * S0, 3 * np.eye(2)])
    check(distance(X, target - 2), [])
    result = tr.repair(cp.Problem(cp.Minimize(0), [target == X]))
    assert result.solution[X].numpy() == pytest.approx(target, abs=1e-6)
    with pytest.raises(ValueError, match="Use one Parameter for each matrix"):
        tr.repair(cp.Problem(cp.Minimize(0), [X == P]), values=[target])


def test_a_parameter_inside_a_perspective_is_refused():
    with pytest.raises(ValueError, match="given is inside a perspective"):
        tr.diagnose(cp.Problem(cp.Minimize(cp.perspective(cp.sum_squares(x - given), u))))


@pytest.mark.parametrize("call", [tr.diagnose, lambda problem: tr.repair(problem, [])])
@pytest.mark.parametrize("name", [*NOT_DCP, *BREAKS_CVXPY])
def test_what_cvxpy_cannot_solve_is_refused(name, call):
    constraint = NOT_DCP[name]() <= 1 if name in NOT_DCP else BREAKS_CVXPY[name]()
    problem = cp.Problem(cp.Minimize(0), [constraint])
    with pytest.raises((cp.DCPError, cp.SolverError, NotImplementedError, AssertionError)):
        problem.solve(solver=cp.CLARABEL)
    with pytest.raises(ValueError, match="not DCP" if name in NOT_DCP else "CVXPY cannot compile"):
        call(problem)


def test_a_parameter_beside_or_inside_partial_optimize_is_repaired():
    v, p = cp.Variable(), cp.Parameter(value=2.0)
    for floor, outside in ((v, [v >= p]), (v + p, [v >= 0])):
        value = partial_optimize(cp.Problem(cp.Minimize(t), [t >= floor]), [t])
        problem = cp.Problem(cp.Minimize(0), [value <= 1, *outside])
        assert len(tr.diagnose(problem).conflict) == 2
        assert tr.repair(problem).values[0].item() == pytest.approx(1)

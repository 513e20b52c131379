"""The paper's spacecraft cannot land. Which design is the nearest that can?"""

import importlib.util

import cvxpy as cp
import numpy as np

import torchrepair as tr


def landing(position=(10, 10, 50), velocity=(10, -10, -10), states=10, step=1.0, true_weight=False):
    """The problem, and its parameters (mass, fuel, thrust, gimbal).

    The paper's figures belong to a model in which gravity is not multiplied by the mass.
    """
    mass = cp.Parameter(name="mass", value=12.0)
    fuel = cp.Parameter(name="fuel", value=200.0)
    thrust = cp.Parameter(name="thrust", value=50.0)
    gimbal = cp.Parameter(name="gimbal", value=0.5, nonneg=True)
    x, v = cp.Variable((states, 3), name="x"), cp.Variable((states, 3), name="v")
    f = cp.Variable((states - 1, 3), name="f")
    weight = np.tile([0, 0, 9.8], (states - 1, 1)) * (mass if true_weight else 1)
    force = cp.norm(f, axis=1)
    constraints = [
        x[1:] == x[:-1] + step / 2 * (v[1:] + v[:-1]),
        mass * (v[1:] - v[:-1]) == step * (f - weight),
        force <= thrust,
        step * cp.sum(force) <= fuel,
        f[:, 2] >= gimbal * cp.norm(f[:, :2], axis=1),
        x[0] == np.array(position),
        v[0] == np.array(velocity),
        x[-1] == 0,
        v[-1] == 0,
    ]
    return cp.Problem(cp.Minimize(0), constraints), [mass, fuel, thrust, gimbal]


def metric():
    """The sum of the relative changes; the mass cannot go below 9."""
    return [tr.L1(relative=True, lower=9), *[tr.L1(relative=True)] * 3]


if __name__ == "__main__":
    problem, parameters = landing()
    problem.solve()
    print(f"The spacecraft's landing is {problem.status}. The paper's repair costs 0.948.\n")
    for method in ("penalty", "auto", "global"):
        if method == "global" and not importlib.util.find_spec("pyscipopt"):
            print("Install the `scip` extra to prove this repair least.\n")
            continue
        result = tr.repair(problem, parameters, metric(), method=method, progress=False)
        print(f"method={method!r}\n{result}\n")
    result.apply()
    problem.solve()
    print(f"After apply(), the landing is {problem.status}.")

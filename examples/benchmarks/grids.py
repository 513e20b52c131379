"""DC optimal power flow on random grids and MATPOWER cases, which are not in this project."""

import re

import cvxpy as cp
import numpy as np
import scipy.sparse as sp


class Grid:
    """In MW, over the generators and lines that are in service."""

    def __init__(self, path):
        text = re.sub(r"%.*", "", path.read_text())

        def matrix(name):
            rows = re.search(rf"mpc\.{name} = \[(.*?)\];", text, re.DOTALL)[1].split(";")
            return np.array([row.split() for row in rows if row.strip()], float)

        bus, generators, costs, lines = map(matrix, ("bus", "gen", "gencost", "branch"))
        costs = costs[generators[:, 7] > 0]
        generators = generators[generators[:, 7] > 0]
        lines = lines[lines[:, 10] > 0]

        def at_buses(numbers):
            order = bus[:, 0].argsort()
            return sp.eye_array(len(bus), format="csr")[order[bus[order, 0].searchsorted(numbers)]]

        self.load = bus[:, 2] + bus[:, 4]
        self.placed = at_buses(generators[:, 0]).T
        self.incidence = at_buses(lines[:, 0]) - at_buses(lines[:, 1])
        self.susceptance = 100 * lines[:, 3] / (lines[:, 2] ** 2 + lines[:, 3] ** 2)
        self.rating = lines[:, 5]
        self.angle_limits = np.radians(lines[:, 11:13].T)
        self.least = generators[:, 9]
        self.most = generators[:, 8]
        self.price = costs[:, 5]

    def transfer_factors(self):
        """The flows that one MW causes, from each bus to the first."""
        incidence = self.incidence.toarray()[:, 1:]
        flows = self.susceptance[:, None] * incidence
        factors = np.pad(flows @ np.linalg.inv(incidence.T @ flows), [(0, 0), (1, 0)])
        return np.where(abs(factors) > 1e-10, factors, 0)

    def problem(self, load, *, angles=False):
        """The problem for a load, which may be a Parameter; and the generation."""
        power = cp.Variable(len(self.price), name="power")
        angle = cp.Variable(len(self.load), name="angle")
        flow = cp.multiply(self.susceptance, self.incidence @ angle)
        constraints = [
            self.placed @ power - load == self.incidence.T @ flow,
            angle[0] == 0,
            power >= self.least,
            power <= self.most,
            flow <= self.rating,
            flow >= -self.rating,
        ]
        if angles:
            across = self.incidence @ angle
            constraints += [across >= self.angle_limits[0], across <= self.angle_limits[1]]
        cost = self.price @ power + 0.01 * cp.sum_squares(power)
        return cp.Problem(cp.Minimize(cost), constraints), power


class RandomGrid(Grid):
    """A tree with 40% more lines, all between near buses. It can serve loads near `load`, and
    none that is half as large again."""

    def __init__(self, buses, seed=0):
        rng = np.random.default_rng(seed)
        at_buses = sp.eye_array(buses, format="csr")
        ends = np.append(np.arange(1, buses), rng.integers(1, buses, buses * 2 // 5))
        starts = np.maximum(ends - rng.integers(1, 12, len(ends)), 0)
        self.incidence = at_buses[starts] - at_buses[ends]
        self.susceptance = 100 / np.exp(rng.uniform(np.log(0.005), np.log(0.4), len(ends)))
        self.load = rng.uniform(10, 150, buses) * (rng.random(buses) < 0.7)
        self.placed = at_buses[rng.choice(buses, buses // 4, replace=False)].T
        shares = rng.uniform(0.2, 1, buses // 4)
        power = shares / shares.sum() * self.load.sum()
        self.least = np.zeros_like(power)
        self.most = 1.5 * power
        self.price = rng.uniform(10, 40, len(power))
        self.rating = 50 + 1.3 * abs(self.transfer_factors() @ (self.placed @ power - self.load))

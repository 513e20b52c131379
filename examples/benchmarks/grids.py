"""DC optimal power flow on MATPOWER cases, which are not part of this project."""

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
        self.least = generators[:, 9]
        self.most = generators[:, 8]
        self.price = costs[:, 5]

    def problem(self, load):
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
        cost = self.price @ power + 0.01 * cp.sum_squares(power)
        return cp.Problem(cp.Minimize(cost), constraints), power

"""Couple two heat solvers across their common edge, as a fixed point.

It needs `pip install scikit-fem`. The left solver takes the edge's temperature and gives a heat
flux, which the right one turns into a temperature again. The left side conducts better, so the
plain iteration diverges.
"""

import numpy as np
import skfem
from skfem.models import laplace, unit_load

import torch_mfn as mfn

mesh = skfem.MeshQuad.init_tensor(np.linspace(-1, 1, 25), np.linspace(0, 1, 13))
sides = [mesh.elements_satisfying(lambda x, sign=sign: sign * x[0] > 0) for sign in (-1, 1)]
left, right = (skfem.Basis(mesh, skfem.ElementQuad1(), elements=side) for side in sides)
stiffness = laplace.assemble(left), laplace.assemble(right)
loads = unit_load.assemble(left), unit_load.assemble(right)
x = mesh.p[0]
inner = np.isin(np.arange(len(x)), mesh.interior_nodes())
edge = inner & (abs(x) < 1e-9)


def solve_on(nodes, matrix, load, u):
    return skfem.solve(*skfem.condense(matrix, load, x=u, I=np.flatnonzero(nodes)))


def exchange(temperatures, conductivity):
    """One call of each solver."""
    u = np.zeros(len(x))
    u[edge] = temperatures
    u = solve_on(inner & (x < 0) & ~edge, conductivity[0] * stiffness[0], loads[0], u)
    flux = edge * (loads[0] - conductivity[0] * stiffness[0] @ u)
    return solve_on(edge | inner & (x > 0), stiffness[1], loads[1] + flux, 0 * u)[edge]


solver = mfn.Solver(mfn.Simulator(exchange), fixed_point=True)
errors = []
for conductivity in np.linspace(3, 5, 6):
    solution = solver.solve(x0=np.zeros(edge.sum()), context=conductivity)
    together = solve_on(inner, conductivity * stiffness[0] + stiffness[1], sum(loads), 0 * x)
    errors.append(abs(solution.x - together[edge]).max())

print("evaluations:", *(record.evaluations for record in solver.log))
print(f"largest error: {max(errors):.1e}")

"""Jobs whose residuals come from FElupe, Cantera and PySCF. They need the extra `simulators`."""

from functools import cache, partial

import numpy as np
import scipy.linalg
import scipy.sparse

from training.experts import Job, iqn_ils, lagged


def rubber(m=7, steps=20):
    """A Neo-Hookean cube is stretched by 60% and twisted by 90 degrees, in load steps."""
    import felupe

    mesh = felupe.Cube(n=m)
    fields = felupe.FieldContainer([felupe.Field(felupe.RegionHexahedron(mesh), dim=3)])
    solid = felupe.SolidBody(felupe.NeoHooke(mu=1.0, bulk=20.0), fields)
    top = mesh.points[:, 2] > 0.999
    held = top | (mesh.points[:, 2] < 0.001)
    free = np.flatnonzero(np.repeat(~held, 3))

    def place(x, p):
        cosine, sine = np.cos(p[0] * np.pi / 2), np.sin(p[0] * np.pi / 2)
        arm = mesh.points[top, :2] - 0.5
        u = np.zeros_like(mesh.points)
        u[top, :2] = arm @ np.array([[cosine, sine], [-sine, cosine]]) - arm
        u[top, 2] = 0.6 * p[0]
        u.ravel()[free] = x
        fields[0].values[...] = u

    def residual(x, p):
        place(x, p)
        with np.errstate(all="ignore"):
            return solid.assemble.vector(fields).toarray().ravel()[free]

    def tangent(x, p):
        place(x, p)
        return solid.assemble.matrix(fields).tocsr()[free][:, free]

    starts = 8 * np.arange(mesh.ncells + 1)
    cells = scipy.sparse.csr_matrix((np.ones(mesh.cells.size), mesh.cells.ravel(), starts))
    nodes = (cells.T @ cells).tocsr()[~held][:, ~held]
    pattern = scipy.sparse.kron(nodes, np.ones((3, 3)), format="csr")
    loads = np.arange(1, steps + 1) / steps
    return Job(residual, np.zeros(len(free)), lagged, loads, pattern=pattern, tangent=tangent)


def reactors(stages=3, count=25):
    """Stirred methane reactors in series (GRI-Mech 3.0), as the residence time falls.

    x holds the temperature and the mass fractions of each, and p the logarithm of that time.
    """
    import cantera

    gas = cantera.Solution("gri30.yaml")
    gas.TP = 300, cantera.one_atm
    gas.set_equivalence_ratio(0.9, "CH4", "O2:1, N2:3.76")
    fresh, enthalpy, weights = gas.Y, gas.enthalpy_mass, gas.molecular_weights
    m = gas.n_species + 1

    def residual(x, p):
        balances = np.empty((stages, m))
        inflow = fresh
        for balance, state in zip(balances, x.reshape(stages, m), strict=True):
            if not 200 < state[0] < 5000:
                return np.full(x.shape, np.nan)
            gas.set_unnormalized_mass_fractions(state[1:])
            gas.TP = state[0], cantera.one_atm
            produced = 10 ** p[0] * gas.net_production_rates * weights / gas.density
            balance[0] = (gas.enthalpy_mass - enthalpy) / 1e6
            balance[1:] = inflow - state[1:] + produced
            inflow = state[1:]
        return balances.ravel()

    def steady_state(inflow, seconds):
        feed, mix = cantera.Solution("gri30.yaml"), cantera.Solution("gri30.yaml")
        feed.HPY = mix.HPY = enthalpy, cantera.one_atm, inflow
        mix.equilibrate("HP")
        tank = cantera.IdealGasConstPressureReactor(mix, clone=False)
        inlet, outlet = cantera.Reservoir(feed, clone=False), cantera.Reservoir(feed, clone=False)
        for ends in ((inlet, tank), (tank, outlet)):
            cantera.MassFlowController(*ends, mdot=lambda _: tank.mass / seconds)
        network = cantera.ReactorNet([tank])
        network.rtol, network.atol, network.max_steps = 1e-10, 1e-18, 10**6
        network.advance(60 * seconds)
        return np.r_[tank.T, tank.phase.Y]

    states = []
    for _ in range(stages):
        states.append(steady_state(states[-1][1:] if states else fresh, 10**-1.9))
    blocks = scipy.sparse.kron(scipy.sparse.eye(stages), np.ones((m, m)))
    return Job(
        residual,
        np.concatenate(states),
        lagged,
        np.linspace(-2, -3.6, count),
        pattern=scipy.sparse.csr_matrix(blocks + scipy.sparse.eye(stages * m, k=-m)),
        typical=np.tile(np.r_[1e3, [1e-4] * (m - 1)], stages),
    )


def scf(count=21):
    """The Hartree-Fock density of water (cc-pVDZ) as a fixed point, while one bond is stretched.

    x is the upper triangle of the density in Loewdin's orthogonal basis.
    """
    import pyscf

    upper = np.triu_indices(24)

    @cache
    def molecule(length):
        atoms = f"O 0 0 0; H 0.96 0 0; H {-0.25 * length} {0.968 * length} 0"
        field = pyscf.M(atom=atoms, basis="cc-pvdz", verbose=0).RHF()
        values, vectors = scipy.linalg.eigh(field.get_ovlp())
        return field, vectors / np.sqrt(values) @ vectors.T, field.get_hcore()

    def residual(x, p):
        field, basis, core = molecule(float(p[0]))
        density = np.zeros((24, 24))
        density[upper] = x
        density += np.triu(density, 1).T
        fock = basis @ (core + field.get_veff(dm=basis @ density @ basis)) @ basis
        occupied = scipy.linalg.eigh(fock)[1][:, :5]
        return (2 * occupied @ occupied.T)[upper] - x

    lengths = np.linspace(0.8, 1.8, count)
    field, basis, _ = molecule(float(lengths[0]))
    guess = scipy.linalg.solve(basis, scipy.linalg.solve(basis, field.get_init_guess()).T)
    return Job(residual, guess[upper], partial(iqn_ils, relaxation=0.7), lengths)

"""dynamiqs, jitted, at its default tolerances or tight ones, with operators stored by diagonals."""

import dynamiqs as dq
import jax.numpy as jnp
import numpy as np

from benchmarks.cases import DEPHASING, RELAXATION, sine_interpolated
from benchmarks.tools.with_jax import jitted

HOLDS_SAMPLES = False


def prepare(case, dense=False):
    dq.set_precision("double")
    size, duration, n = 2**case.atoms, case.duration / 1000, case.occupations().astype(complex)
    strides = [size >> (atom + 1) for atom in range(case.atoms)]

    def operator(diagonals):
        sparse = dq.sparsedia_from_dict({offset: jnp.asarray(d) for offset, d in diagonals.items()})
        return sparse.asdense() if dense else sparse

    lowering = [{stride: n[stride:, atom]} for atom, stride in enumerate(strides)]
    drive = operator(
        {sign * s: d / 2 for one in lowering for s, d in one.items() for sign in (1, -1)}
    )
    number, interaction = operator({0: -n.sum(1)}), operator({0: case.energies() + 0j})
    ground, times = np.eye(size, 1, dtype=complex), jnp.array([0, duration])
    options = dq.Options(progress_meter=False, save_states=False)

    method = dq.method.Tsit5(rtol=1e-8, atol=1e-8) if case.tight else dq.method.Tsit5()

    def evolve(controls):
        h = dq.constant(interaction)
        for values, term in zip(controls, (drive, number), strict=True):
            h += dq.modulated(lambda t, v=values: sine_interpolated(v, t / duration, jnp), term)
        if case.kind == "unitary":
            return dq.sepropagator(
                h,
                times,
                method=method,
                options=dq.Options(progress_meter=False, save_propagators=False),
            ).final_propagator.to_jax()
        if case.kind == "lindblad":
            jumps = [np.sqrt(RELAXATION) * operator(one) for one in lowering]
            jumps += [np.sqrt(2 * DEPHASING) * operator({0: column}) for column in n.T]
            return dq.mesolve(
                h, jumps, ground, times, method=method, options=options
            ).final_state.to_jax()
        return dq.sesolve(h, ground, times, method=method, options=options).final_state.to_jax()[
            :, 0
        ]

    return jitted(case, evolve)

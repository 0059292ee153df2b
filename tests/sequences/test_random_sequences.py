"""Seeded sequences over all of Pulser's features, against Pulser's own scheduler and sampler."""

import numpy as np
import pytest
import torch

import pennylane_pulser_diff as ppd
from tests import reference
from tests.helpers import (
    distance,
    emulate,
    leaf,
    pulser_controls,
    pulser_state,
    random_state,
    state_of,
)
from tests.sequences.random_sequences import RandomSequence

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
WEIGHTS = random_state(np.random.default_rng(0), 8)


def state(case, modulation, values=None, **options):
    values = values or case.values
    return state_of(
        lambda: ppd.SequenceEvolution(case.sequence, values, modulation=modulation, **options),
        tol=1e-8,
    )


@pytest.mark.parametrize("modulation", [False, True])
@pytest.mark.parametrize("first_seed", range(0, 200, 20))
def test_every_sample_equals_pulsers(first_seed, modulation):
    for seed in range(first_seed, first_seed + 20):
        case = RandomSequence(seed)
        drive, detuning = pulser_controls(case.sequence.build(**case.values), modulation)
        operation = ppd.SequenceEvolution(case.sequence, case.values, modulation=modulation)
        schedule = operation.placed().exposures()[0].schedule()
        edges = schedule.lengths[0].cumsum(0).numpy()
        assert edges[-1] == pytest.approx(len(drive), abs=1e-9), seed
        held = edges.searchsorted(np.arange(len(drive)) + 0.5)
        assert abs(schedule.drive[0].numpy()[held] - drive).max() < 1e-9, seed
        assert abs(schedule.detuning[0].numpy()[held] - detuning).max() < 1e-9, seed


@pytest.mark.parametrize("modulation", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_states_of_parametrised_built_and_serialised_sequences(seed, modulation):
    case = RandomSequence(seed)
    built = case.sequence.build(**case.values)
    expected = pulser_state(built, modulation)
    for source, values in [(case.sequence, case.values), (built, None)]:
        ours = state_of(
            lambda s=source, v=values: ppd.SequenceEvolution(s, v, modulation=modulation)
        )
        assert distance(ours, expected) < 1e-6


@pytest.mark.parametrize("modulation", [False, True])
@pytest.mark.parametrize("seed", range(20, 36))
def test_gradients_against_finite_differences_of_pulsers_samples(seed, modulation):
    """Along a random direction in all values and coordinates. Pulser has no real durations."""
    case, rng = RandomSequence(seed), np.random.default_rng(seed)
    places = np.array([point.as_array() for point in case.sequence.register.qubits.values()])
    leaves, positions = {name: leaf(value) for name, value in case.values.items()}, leaf(places)
    (state(case, modulation, leaves, positions=positions) @ torch.tensor(WEIGHTS)).real.backward()
    steps = {
        n: rng.normal(size=np.shape(v)) for n, v in case.values.items() if n not in case.durations
    }
    moves = rng.normal(size=places.shape)

    def exact(h):
        built = case.sequence.build(
            **case.values | {n: case.values[n] + h * step for n, step in steps.items()}
        )
        return (pulser_state(built, modulation, places + h * moves) @ WEIGHTS).real

    slope = (positions.grad.numpy() * moves).sum()
    slope += sum(
        (leaves[n].grad.numpy() * s).sum() for n, s in steps.items() if leaves[n].grad is not None
    )
    assert slope == pytest.approx((exact(1e-6) - exact(-1e-6)) / 2e-6, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("modulation", [False, True])
@pytest.mark.parametrize("seed", range(40, 56))
def test_gradients_of_real_durations_against_finite_differences(seed, modulation):
    case, rng = RandomSequence(seed), np.random.default_rng(seed)
    values = case.values | {
        name: case.values[name] + rng.uniform(-0.05, 0.05) for name in case.durations
    }
    leaves = {name: leaf(value) for name, value in values.items()}
    (state(case, modulation, leaves) @ torch.tensor(WEIGHTS)).real.backward()
    for name in case.durations:
        expected = reference.derivative(
            lambda h, n=name: (state(case, modulation, values | {n: values[n] + h}) @ WEIGHTS).real
        )
        found = leaves[name].grad
        assert (0 if found is None else found.item()) == pytest.approx(
            expected, rel=1e-4, abs=1e-7
        ), name


def test_a_spot_check_against_the_emulator():
    """Without overlapping drives, whose phases Pulser's emulator would add."""
    for seed in range(100):
        case = RandomSequence(seed)
        operations = ppd.SequenceEvolution(case.sequence, case.values).program.document.content[
            "operations"
        ]
        names = [(op["op"], op.get("channel")) for op in operations]
        if (
            not any(op.startswith("pulse") and channel == "local" for op, channel in names)
            and ("add_dmm_detuning", None) in names
        ):
            break
    emulated = emulate(case.sequence.build(**case.values))
    np.testing.assert_allclose(abs(state(case, False)) ** 2, abs(emulated) ** 2, atol=1e-2)

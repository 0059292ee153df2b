import numpy as np
import pennylane as qml
import pulser
import pytest

import pennylane_pulser_diff as ppd
from tests import reference
from tests.helpers import TRIANGLE, distance, emulate, leaf, pulser_state, state_of

REGISTER = pulser.Register.from_coordinates(TRIANGLE, center=False, prefix="q")
ATOMS = ppd.Atoms(REGISTER, pulser.AnalogDevice)


def sequence_of(amplitude, detuning, phase):
    sequence = pulser.Sequence(REGISTER, pulser.AnalogDevice)
    sequence.declare_channel("global", "rydberg_global")
    sequence.add(pulser.Pulse(amplitude, detuning, phase), "global")
    return sequence


def square(amplitude, detuning, duration):
    return sequence_of(*(pulser.ConstantWaveform(duration, x) for x in (amplitude, detuning)), 0.4)


def test_a_square_pulse_of_100_ns_equals_pulsers_for_both_operations():
    sequence = square(9.0, -3.0, 100)
    expected = pulser_state(sequence, modulation=True)
    assert distance(expected, pulser_state(sequence)) > 0.1
    for operation in (
        lambda: ppd.RydbergPulse(9.0, -3.0, 0.4, duration=100, atoms=ATOMS, modulation=True),
        lambda: ppd.SequenceEvolution(sequence, modulation=True),
    ):
        assert distance(state_of(operation), expected) < 1e-6
    assert distance(abs(emulate(sequence, with_modulation=True)) ** 2, abs(expected) ** 2) < 1e-4


def test_shaped_waveforms_equal_pulsers():
    steps = [2.0, 9.0, 4.0]
    sequence = sequence_of(
        pulser.CustomWaveform(np.repeat(steps, 100)), pulser.RampWaveform(300, -9, 6), 1
    )

    def pulse():
        ppd.RydbergPulse(
            ppd.Samples(steps), ppd.Ramp(-9, 6), 1, duration=300, atoms=ATOMS, modulation=True
        )

    assert distance(state_of(pulse), pulser_state(sequence, modulation=True)) < 1e-6


def test_gradients_against_pulsers_samples_the_duration_included():
    @qml.qnode(qml.device("pulser.diff"))
    def circuit(amplitude, detuning, duration):
        ppd.RydbergPulse(amplitude, detuning, 0.4, duration=duration, atoms=ATOMS, modulation=True)
        return qml.probs()

    def exact(*point):
        return abs(pulser_state(square(*point), modulation=True)[0]) ** 2

    leaves = leaf(9.0), leaf(-3.0), leaf(200.0)
    circuit(*leaves)[0].backward()
    expected = [
        reference.derivative(lambda h: exact(9 + h, -3, 200)),
        reference.derivative(lambda h: exact(9, -3 + h, 200)),
        reference.derivative(lambda h: circuit(9, -3, 200 + h)[0], 1e-2),
    ]
    assert [x.grad.item() for x in leaves] == pytest.approx(expected, rel=1e-5)
    # Pulser can step the duration only by its clock, so this slope is over ±4 and ±8 ns.
    secant = reference.derivative(lambda h: exact(9, -3, 200 + h), 4)
    assert leaves[2].grad.item() == pytest.approx(secant, rel=1e-3)


def test_a_channel_without_bandwidth_changes_nothing():
    atoms = ppd.Atoms(TRIANGLE)
    plain, modulated = (
        state_of(
            lambda m=m: ppd.RydbergPulse(
                5, ppd.Ramp(0, 3), duration=80.3, atoms=atoms, modulation=m
            )
        )
        for m in (False, True)
    )
    assert distance(plain, modulated) < 2e-6

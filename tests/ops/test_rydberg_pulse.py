"""States and gradients of one pulse against the dense reference, closed forms and Pulser."""

import numpy as np
import pennylane as qml
import pulser
import pytest
import torch

import pennylane_pulser_diff as ppd
from tests import reference
from tests.helpers import (
    C6_LEVEL_60,
    TRIANGLE,
    distance,
    emulate,
    leaf,
    random_state,
    sine_samples,
    state_of,
)

INITIAL = random_state(np.random.default_rng(0), 8)
WEIGHTS = random_state(np.random.default_rng(1), 8)
PAIR = ppd.Atoms([[0, 0], [7, 0]], pulser.AnalogDevice)


def stretched(waveform, duration):
    """Pulser's samples of a window, rescaled so that the area holds at a real duration."""
    return waveform.samples.as_array() * waveform.duration / duration


# For each shape: a point, our waveform, and its samples from an independent source.
SHAPES = {
    "constant": ([4.0], lambda p: p[0], lambda p, k, t: np.full(k, p[0])),
    "ramp": ([-3.0, 6.0], lambda p: ppd.Ramp(*p), lambda p, k, t: np.linspace(*p, k)),
    "blackman": (
        [0.6],
        lambda p: ppd.Blackman(p[0]),
        lambda p, k, t: stretched(pulser.BlackmanWaveform(k, *p), t),
    ),
    "kaiser": (
        [0.6, 6.0],
        lambda p: ppd.Kaiser(*p),
        lambda p, k, t: stretched(pulser.KaiserWaveform(k, *p), t),
    ),
    "interpolated": (
        [1.0, 5.0, 6.0, 0.4],
        lambda p: ppd.Interpolated(p[:3], [0, p[3], 1]),
        lambda p, k, t: pulser.InterpolatedWaveform(k, p[:3], [0, p[3], 1]).samples.as_array(),
    ),
    "samples": ([1.0, 7.0, -2.0], ppd.Samples, lambda p, k, t: np.repeat(p, k // 3)),
    "sine": ([5.0, -2.0], ppd.SineInterpolated, lambda p, k, t: sine_samples(p, k)),
    "function": (
        [5.0, 3.0],
        lambda p: ppd.Function(lambda x, a, w: a * torch.sin(w * x), *p),
        lambda p, k, t: p[0] * np.sin(p[1] * np.arange(k) / k),
    ),
}


def evolved(*arguments, **options):
    def circuit():
        qml.StatePrep(INITIAL, wires=range(3))
        ppd.RydbergPulse(*arguments, **options)

    return state_of(circuit)


def check(ours, exact, point):
    """The state within tol, and the whole gradient against finite differences."""
    given = leaf(point)
    state = ours(given)
    assert distance(state, exact(np.array(point))) < 1e-6
    (state @ torch.tensor(WEIGHTS)).real.backward()
    expected = reference.gradient(lambda p: (exact(p) @ WEIGHTS).real, point, 1e-3)
    np.testing.assert_allclose(given.grad, expected, rtol=1e-5, atol=2e-8)


@pytest.mark.parametrize("duration", [90.0, 89.7])
@pytest.mark.parametrize("role", ["amplitude", "detuning", "phase"])
@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_in_every_role(shape, role, duration):
    values, ours, theirs = SHAPES[shape]
    others = {"amplitude": 8.0, "detuning": -3.0, "phase": 0.5}
    atoms, pairs = (
        ppd.Atoms(TRIANGLE, pulser.AnalogDevice),
        reference.interactions(TRIANGLE, C6_LEVEL_60),
    )

    def exact(p):
        given = {name: np.full(90, x) for name, x in others.items()} | {
            role: theirs(p[:-1], 90, p[-1])
        }
        drive = given["amplitude"] * np.exp(1j * given["phase"])
        return reference.unitary(p[-1] / 90, drive, given["detuning"], pairs) @ INITIAL

    check(
        lambda p: evolved(**others | {role: ours(p[:-1])}, duration=p[-1], atoms=atoms),
        exact,
        [*values, duration],
    )


@pytest.mark.parametrize("level", [0.0, 1.0])
def test_positions_targets_and_local_detuning_also_at_zero(level):
    def ours(p):
        atoms = ppd.Atoms(p[:9].reshape(3, 3), pulser.AnalogDevice, wires=[0, 1, 2])
        local = p[9:12], ppd.Ramp(p[12], 2 * p[12])
        return evolved(
            p[13], p[14], p[15], duration=200, atoms=atoms, targets=[2, 0], local_detuning=local
        )

    def exact(p):
        reach = np.array([1, 0, 1]) * np.ones((200, 1))
        detuning = p[14] * reach + np.outer(np.linspace(p[12], 2 * p[12], 200), p[9:12])
        pairs = reference.interactions(p[:9].reshape(3, 3), C6_LEVEL_60)
        return reference.unitary(1.0, p[13] * np.exp(1j * p[15]) * reach, detuning, pairs) @ INITIAL

    check(
        ours,
        exact,
        [0, 0, 0, 7, 0, 1, 3, 6, -2, 0.2, -1, 0.7, *(level * np.array([3, 6, -4])), 0.8],
    )


def test_waveforms_of_different_counts_merge_on_the_union_of_their_edges():
    amplitude, phase = np.array([3.0, 9.0, 5.0]), np.array([0.0, 1.0, 2.0, -1.0, 0.5, 0.1, 3.0])
    atoms = ppd.Atoms(TRIANGLE, pulser.AnalogDevice)
    state = evolved(
        ppd.Samples(amplitude), ppd.Ramp(-5, 5), ppd.Samples(phase), duration=40, atoms=atoms
    )
    drive = np.repeat(amplitude, 280) * np.exp(1j * np.repeat(phase, 120))
    pairs = reference.interactions(TRIANGLE, C6_LEVEL_60)
    exact = reference.unitary(40 / 840, drive, np.repeat(np.linspace(-5, 5, 40), 21), pairs)
    assert distance(state, exact @ INITIAL) < 1e-6


def test_rabi_oscillation():
    amplitude, detuning, duration = leaf(6.0), leaf(2.5), leaf(730.0)
    state = state_of(
        lambda: ppd.RydbergPulse(amplitude, detuning, duration=duration, atoms=ppd.Atoms([[0, 0]]))
    )
    rate = (amplitude**2 + detuning**2).sqrt()
    expected = (amplitude / rate * torch.sin(rate * duration / 2000)) ** 2
    assert state[1].abs().square().item() == pytest.approx(expected.item(), abs=1e-6)
    ours, closed = (
        torch.autograd.grad(p, [amplitude, detuning, duration])
        for p in (state[1].abs() ** 2, expected)
    )
    assert torch.stack(ours) == pytest.approx(torch.stack(closed), rel=1e-5)


@pytest.mark.parametrize("count", [2, 3, 4])
def test_blockade_speeds_up_the_oscillation_by_the_root_of_the_count(count):
    atoms = ppd.Atoms([[0, 0, 0], [2, 2, 0], [2, 0, 2], [0, 2, 2]][:count])
    state = state_of(lambda: ppd.RydbergPulse(3.0, duration=400, atoms=atoms))
    assert abs(state[0]) ** 2 == pytest.approx(np.cos(np.sqrt(count) * 0.6) ** 2, abs=1e-5)


def test_conventions_against_pulsers_emulator():
    register = pulser.Register({"b": (0, 0), "c": (6.5, 0), "a": (2, 8.5)})
    pulses = [
        (pulser.BlackmanWaveform(400, 1.9), pulser.BlackmanWaveform(400, d), p)
        for d, p in [(1, 0.7), (-2, 2.1)]
    ]
    sequence = pulser.Sequence(register, pulser.DigitalAnalogDevice)
    sequence.declare_channel("global", "rydberg_global")
    for pulse in pulses:
        sequence.add(pulser.Pulse(*pulse), "global")
    atoms = ppd.Atoms(register, pulser.DigitalAnalogDevice)
    state = state_of(lambda: [ppd.RydbergPulse(*pulse, atoms=atoms) for pulse in pulses])
    emulated = emulate(sequence)  # it draws a spline through the samples, and ends half a ns later
    np.testing.assert_allclose(abs(state) ** 2, abs(emulated) ** 2, atol=1e-5)
    assert 1 - abs(np.vdot(state, emulated)) < 1e-5


def test_a_negative_amplitude_is_a_phase_of_pi():
    states = [
        state_of(lambda a=a: ppd.RydbergPulse(*a, duration=200, atoms=PAIR))
        for a in [(-5, 1), (5, 1, np.pi)]
    ]
    assert distance(*states) < 2e-6


@pytest.mark.parametrize("modulation", [False, True])
@pytest.mark.parametrize(
    "amplitude", [5.0, ppd.Blackman(2), ppd.Samples([1, 2, 3]), ppd.SineInterpolated([1])]
)
def test_a_duration_of_zero_is_the_identity(amplitude, modulation):
    atoms = ppd.Atoms(TRIANGLE, pulser.AnalogDevice)
    assert (
        distance(evolved(amplitude, 2, duration=0, atoms=atoms, modulation=modulation), INITIAL)
        < 1e-15
    )


def test_the_gradient_at_duration_zero_is_the_hamiltonian():
    duration = leaf(0.0)
    state_of(lambda: ppd.RydbergPulse(5.0, duration=duration, atoms=PAIR))[1].imag.backward()
    assert duration.grad.item() == pytest.approx(-5 / 2000)


def test_a_short_duration_warns_about_the_unit():
    with pytest.warns(ppd.PulseWarning, match="unit of time is ns") as caught:
        ppd.RydbergPulse(5.0, duration=0.4, atoms=PAIR)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "batched", ["area", "stop", "phases", "duration", "positions", "weights", "all"]
)
@pytest.mark.parametrize("modulation", [False, True])
def test_a_batch_equals_its_members(batched, modulation):
    rng = np.random.default_rng(2)
    single = {
        "area": 1.5,
        "stop": 4.0,
        "phases": [0.0, 1.0],
        "duration": 120.0,
        "positions": TRIANGLE,
        "weights": [0.1, 0.5, 1],
    }
    batch = {
        name: leaf(value * rng.uniform(0.9, 1.1, (2, *np.shape(value))))
        for name, value in single.items()
        if batched in (name, "all")
    }

    def run(area, stop, phases, duration, positions, weights):
        return evolved(
            ppd.Blackman(area),
            ppd.Ramp(0, stop),
            ppd.Samples(phases),
            duration=duration,
            atoms=ppd.Atoms(positions, pulser.AnalogDevice),
            local_detuning=(weights, -4),
            modulation=modulation,
        )

    together = run(**single | batch)
    apart = torch.stack(
        [run(**single | {name: x[b] for name, x in batch.items()}) for b in range(2)]
    )
    assert distance(together, apart) < 1e-12
    for ours, theirs in zip(
        *(torch.autograd.grad(s.real.sum(), [*batch.values()]) for s in (together, apart)),
        strict=True,
    ):
        assert distance(ours, theirs) < 1e-10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"amplitude": np.nan}, "amplitude must be finite, but it is nan"),
        ({"detuning": torch.tensor(np.inf)}, "detuning must be finite, but it is inf"),
        ({"phase": lambda t: t}, r"phase is a function.*Function\(fn"),
        ({"duration": -5}, "duration must not be negative, but it is -5 ns"),
        ({"duration": None}, "duration is missing"),
        ({"duration": [[100]]}, r"duration must be a number.*\(1, 1\)"),
        (
            {"amplitude": [1, 2], "detuning": [1, 2, 3]},
            "batch sizes disagree.*'amplitude': 2.*'detuning': 3",
        ),
        ({"amplitude": pulser.BlackmanWaveform(60, 1)}, "durations disagree.*100.*60"),
        ({"amplitude": pulser.RampWaveform(100, 0, leaf(1.0))}, "Use Ramp"),
        ({"atoms": [[0, 0]]}, "atoms must be an Atoms"),
        ({"targets": [0, 5]}, r"targets names \[5\]"),
        ({"targets": []}, "at least one wire"),
        ({"local_detuning": 3.0}, "must be a pair"),
        ({"local_detuning": ([1, 2, 3], 1.0)}, "each of the 2 atoms"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        ppd.RydbergPulse(**{"amplitude": 1.0, "duration": 100, "atoms": PAIR} | options)


@pytest.mark.parametrize(
    ("index", "value", "message"),
    [
        (0, np.nan, "amplitude must be finite"),
        (1, -1, "duration must not be negative"),
        (2, 0, "atoms 0 and 1 coincide"),
    ],
)
def test_values_that_go_bad_in_training_are_named(index, value, message):
    leaves = leaf(1.0), leaf(100.0), leaf([[0, 0], [7, 0]])
    pulse = ppd.RydbergPulse(leaves[0], duration=leaves[1], atoms=ppd.Atoms(leaves[2]))
    leaves[index].data.fill_(value)
    with pytest.raises(ValueError, match=message):
        state_of(lambda: qml.apply(pulse))


@pytest.mark.parametrize(
    ("amplitude", "duration", "positions", "message"),
    [
        (1.0, 100, [[7 * i, 0] for i in range(45)], "45 wires needs .* GB"),
        (ppd.Blackman(1), 1e10, [[0, 0]], r"1e\+10 samples"),
        (1.0, 1e16, [[0, 0], [7, 0]], "limit of work"),
        (1e15, 1000, [[0, 0], [7, 0]], "limit of work"),
        (1e200, 1000, [[0, 0], [7, 0]], "limit of work"),
        (ppd.Blackman(1), 1000, [[0, 0], [0.01, 0]], "limit of work.*closest atoms"),
    ],
)
def test_what_is_too_large_is_refused(amplitude, duration, positions, message):
    with pytest.raises(ppd.TooLargeError, match=message):
        state_of(lambda: ppd.RydbergPulse(amplitude, duration=duration, atoms=ppd.Atoms(positions)))

import math

import numpy as np
import pulser
import pytest
import torch

import pennylane_pulser_diff as ppd
from pennylane_pulser_diff.physics.values import to_tensor
from tests import reference
from tests.helpers import leaf, sine_samples


def samples(waveform, duration):
    values = map(to_tensor, waveform.values)
    return waveform.sample(max(1, round(duration)), to_tensor(duration), *values)[0]


@pytest.mark.parametrize("duration", [3, 16, 101, 1000])
@pytest.mark.parametrize(
    ("ours", "theirs", "arguments"),
    [
        (ppd.Ramp, pulser.RampWaveform, (-3.0, 7.5)),
        (ppd.Blackman, pulser.BlackmanWaveform, (2.5,)),
        (ppd.Kaiser, pulser.KaiserWaveform, (2.5,)),
        (ppd.Kaiser, pulser.KaiserWaveform, (-1.0, 0.0)),
        (ppd.Interpolated, pulser.InterpolatedWaveform, ([1.0, 4.0],)),
        (ppd.Interpolated, pulser.InterpolatedWaveform, ([0, 5, 5, -2, 0.1, 9],)),
        (ppd.Interpolated, pulser.InterpolatedWaveform, ([3, 0, 1, 8], [0.1, 0.2, 0.7, 0.9])),
    ],
)
def test_samples_equal_pulsers(ours, theirs, arguments, duration):
    expected = theirs(duration, *arguments).samples.as_array()
    np.testing.assert_allclose(
        samples(ours(*arguments), duration), expected, rtol=1e-12, atol=1e-11
    )


@pytest.mark.parametrize("seed", range(20))
def test_random_interpolations_equal_pulsers_with_their_gradients(seed):
    rng = np.random.default_rng(seed)
    count, weights = rng.integers(2, 8), rng.normal(size=60)
    point = np.stack(
        [rng.normal(size=count), np.sort(rng.choice(np.arange(1, 20), count, False)) / 20]
    )

    def exact(p):
        return pulser.InterpolatedWaveform(60, *p).samples.as_array()

    given = leaf(point)
    ours = samples(ppd.Interpolated(*given), 60)
    (ours @ torch.tensor(weights)).backward()
    np.testing.assert_allclose(ours.detach(), exact(point), atol=1e-12)
    expected = reference.gradient(lambda p: exact(p) @ weights, point, 1e-6)
    np.testing.assert_allclose(given.grad, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("count", [2, 3, 6])
@pytest.mark.parametrize("level", [0.0, 3.0])
def test_a_flat_first_guess_has_its_partial_derivatives(level, count):
    given, weights = leaf([level] * count), np.random.default_rng(0).normal(size=50)
    (samples(ppd.Interpolated(given), 50) @ torch.tensor(weights)).backward()
    expected = reference.gradient(
        lambda p: pulser.InterpolatedWaveform(50, p).samples.as_array() @ weights, [level] * count
    )
    np.testing.assert_allclose(given.grad, expected, rtol=1e-8)


def test_sine_interpolation_follows_its_definition_and_stays_in_range():
    controls = [12.0, 12.0, 3.0, 0.5, 12.0]
    ours = samples(ppd.SineInterpolated(controls), 333)
    np.testing.assert_allclose(ours, sine_samples(controls, 333), atol=1e-12)
    assert ours.min() == 0
    assert ours.max() == 12


@pytest.mark.parametrize("duration", [0.7, 2.2, 100.4])
@pytest.mark.parametrize("waveform", [ppd.Blackman(2.0), ppd.Kaiser(2.0), ppd.Kaiser(2.0, 900)])
def test_windows_keep_their_area_at_any_duration(waveform, duration):
    assert samples(waveform, duration).mean() * duration / 1000 == pytest.approx(2)


def test_a_function_gets_the_fractions_k_over_count():
    assert samples(ppd.Function(lambda x, a, b: a * x + b[1], 4.0, [0, 1]), 4).tolist() == [
        1,
        2,
        3,
        4,
    ]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ppd.Ramp(float("nan"), 1), "Ramp's start must be finite, but it is nan"),
        (lambda: ppd.Samples([1, float("inf")]), "must be finite, but it is inf at index 1"),
        (lambda: ppd.Samples([]), "non-empty"),
        (lambda: ppd.Samples(3.0), r"list of numbers.*shape \(\)"),
        (lambda: ppd.Samples([[1, 2], [3]]), "real numbers of one shape"),
        (lambda: ppd.Blackman(1j), "real numbers.*complex"),
        (lambda: ppd.Blackman("pi"), "real numbers.*str"),
        (lambda: ppd.Kaiser(1, -2), "beta must not be negative"),
        (lambda: ppd.Interpolated([1]), "at least two"),
        (lambda: ppd.Interpolated([1, 2], [0, 0.5, 1]), "2 values and 3 times"),
        (lambda: ppd.Interpolated([1, 2], [0.5, 0.5]), "must ascend"),
        (lambda: ppd.Interpolated([1, 2], [0, 200]), r"fractions.*\[0, 1\]"),
        (lambda: ppd.Function(3), "callable"),
        (lambda: samples(ppd.Function(lambda x: x[:3]), 9), "each of the 9 entries"),
        (lambda: samples(ppd.Function(lambda x: 1 / x), 9), "must be finite"),
        (
            lambda: samples(ppd.Function(lambda x, a: x * math.sin(a.item()), leaf(1.0)), 9),
            "no gradient",
        ),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()

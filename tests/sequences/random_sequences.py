"""Seeded parametrised sequences that use every instruction and waveform of Pulser."""

import dataclasses

import numpy as np
import pulser
from pulser.channels import DMM, Rydberg
from pulser.channels.eom import RydbergBeam

_EOM = pulser.AnalogDevice.channels["rydberg_global"].eom_config


def _hardware(rng):
    if rng.random() < 0.3:
        return dataclasses.replace(pulser.MockDevice, rydberg_level=60)
    timing = {"clock_period": int(rng.choice([1, 4])), "min_duration": int(rng.choice([4, 16]))}
    eom = dataclasses.replace(
        _EOM,
        mod_bandwidth=120,
        custom_buffer_time=[None, 40][rng.integers(2)],
        controlled_beams=[(RydbergBeam.BLUE,), tuple(RydbergBeam)][rng.integers(2)],
        max_limiting_amp=float(rng.choice([188.0, 120.0])),
        red_shift_coeff=float(rng.choice([1.0, 1.3])),
    )
    retargeting = {"min_retarget_interval": 60, "fixed_retarget_t": int(rng.choice([0, 8]))}
    return pulser.devices.VirtualDevice(
        name="Random",
        dimensions=3,
        rydberg_level=60,
        channel_objects=(
            Rydberg.Global(None, None, mod_bandwidth=30, eom_config=eom, **timing),
            Rydberg.Local(
                None, None, mod_bandwidth=[None, 45][rng.integers(2)], **retargeting, **timing
            ),
        ),
        dmm_objects=(
            DMM(mod_bandwidth=[None, 35][rng.integers(2)], bottom_detuning=-60, **timing),
        ),
    )


class RandomSequence:
    """``values`` fits ``sequence``; ``durations`` names the variables that are times."""

    def __init__(self, seed, eom=True):
        self.rng = rng = np.random.default_rng(seed)
        dimensions = int(rng.choice([2, 2, 3]))
        points = np.array([[0, 0, 0], [7, 0.5, 1], [3, 7, -2]])[:, :dimensions] + rng.uniform(
            -0.4, 0.4, (3, dimensions)
        ).round(3)
        kind = pulser.Register if dimensions == 2 else pulser.Register3D
        self.ids = ["c", "a", "b"]
        register = kind(dict(zip(self.ids, points, strict=True)))
        self.sequence = sequence = pulser.Sequence(register, _hardware(rng))
        self.values, self.durations, self.same_frames = {}, [], True
        sequence.declare_channel("global", "rydberg_global")
        sequence.declare_channel("local", "rydberg_local", initial_target="b")
        if rng.random() < 0.3:
            sequence.config_slm_mask(["a"])
        steps = [self.pulse] * 5 + [self.delay, self.align, self.retarget, self.shift]
        if dimensions == 2 and rng.random() < 0.5:
            sequence.config_detuning_map(
                register.define_detuning_map({"c": 0.3, "b": 0.9}), "dmm_0"
            )
            self.map_name = list(sequence.declared_channels)[-1]
            steps += [self.map_pulse] * 2
        if eom and sequence.declared_channels["global"].supports_eom():
            steps += [self.eom_block] * 2
        self.pulse("global")
        for _ in range(6):
            steps[rng.integers(len(steps))]()
        if rng.random() < 0.15:
            sequence.truncate(self.variable(int(rng.integers(20, 40)) * 4, duration=True))

    def variable(self, value, duration=False):
        name = f"v{len(self.values)}"
        self.values[name] = value
        self.durations += [name] * duration
        size = len(value) if np.ndim(value) else None
        return self.sequence.declare_variable(name, size=size, dtype=int if duration else float)

    def number(self, low, high):
        value, form = self.rng.uniform(low, high), self.rng.integers(6)
        if form < 2:
            return value
        if form == 2:
            return 2 * self.variable(value / 2 + 1) - 2
        if form == 3:
            pair = self.variable(np.array([0.4, value]))
            return pair[1] * (pair[0].sin() ** 2 + pair[0].cos() ** 2).sqrt()
        return self.variable(value)

    def duration(self, ticks=None):
        ticks = ticks or int(self.rng.integers(6, 16)) * 4
        return self.variable(ticks, duration=True) if self.rng.random() < 0.5 else ticks

    def waveform(self, duration, low, high):
        kind = self.rng.integers(5)
        if kind == 0:
            return pulser.ConstantWaveform(duration, self.number(low, high))
        if kind == 1:
            return pulser.RampWaveform(duration, self.number(low, high), self.number(low, high))
        if kind == 2:
            return pulser.BlackmanWaveform(duration, self.number(low / 60, high / 60))
        if kind == 3:
            return pulser.KaiserWaveform(
                duration, self.number(low / 80, high / 80), self.number(2, 9)
            )
        values = self.variable(self.rng.uniform(low, high, 4))
        return pulser.InterpolatedWaveform(duration, values, times=[0, 0.2, 0.7, 1])

    def pulse(self, channel=None):
        rng = self.rng
        channel = channel or (str(rng.choice(["global", "local"])) if self.same_frames else "local")
        phase, form = self.number(-3, 3) if rng.random() < 0.7 else 0, rng.integers(7)
        after = self.number(0.2, 2) if rng.random() < 0.25 else 0
        self.same_frames &= channel == "global" or (isinstance(after, int) and after == 0)
        duration = self.duration()
        if form == 0:
            amplitude = pulser.CustomWaveform(self.variable(rng.uniform(1, 9, 24)))
            pulse = pulser.Pulse.ConstantDetuning(amplitude, self.number(-8, 8), phase, after)
        elif form == 1:
            parts = [self.waveform(duration, 1, 9), self.waveform(self.duration(), 1, 9)]
            pulse = pulser.Pulse.ConstantDetuning(
                pulser.CompositeWaveform(*parts), -2, phase, after
            )
        elif form == 2:
            phases = self.waveform(duration, -0.4, 0.4)
            pulse = pulser.Pulse.ArbitraryPhase(self.waveform(duration, 1, 9), phases, after)
        elif form == 3:
            shape = [pulser.BlackmanWaveform, pulser.KaiserWaveform][rng.integers(2)]
            amplitude = shape.from_max_val(20.0, self.variable(rng.uniform(0.3, 0.6)))
            pulse = pulser.Pulse.ConstantDetuning(amplitude, self.number(-8, 8), phase, after)
        elif form == 4:
            pulse = pulser.Pulse.ConstantAmplitude(
                self.number(1, 9), self.waveform(duration, -8, 8), phase, after
            )
        else:
            pulse = pulser.Pulse(
                self.waveform(duration, 1, 9), self.waveform(duration, -8, 8), phase, after
            )
        self.sequence.add(
            pulse, channel, str(rng.choice(["min-delay", "no-delay", "wait-for-all"]))
        )

    def delay(self):
        channel = str(self.rng.choice(["global", "local"]))
        self.sequence.delay(self.duration(), channel, at_rest=bool(self.rng.integers(2)))

    def align(self):
        self.sequence.align("global", "local", at_rest=bool(self.rng.integers(2)))

    def retarget(self):
        count = 2 if self.same_frames else 1
        self.sequence.target(
            self.rng.choice(self.ids, self.rng.integers(count) + 1, False).tolist(), "local"
        )

    def shift(self):
        self.sequence.phase_shift(self.number(0.2, 2), *self.ids, basis="ground-rydberg")

    def map_pulse(self):
        protocol = str(self.rng.choice(["min-delay", "no-delay"]))
        self.sequence.add_dmm_detuning(
            self.waveform(self.duration(), -9, -1), self.map_name, protocol
        )

    def eom_block(self):
        if not self.same_frames or self.sequence.is_in_eom_mode("global"):
            return
        rng, sequence = self.rng, self.sequence

        def corrected():
            return {"correct_phase_drift": bool(rng.integers(2))}

        def setpoint():
            return self.number(3, 9), self.number(-3, 3), rng.uniform(-9, 9)

        sequence.enable_eom_mode("global", *setpoint(), **corrected())
        for step in range(rng.integers(1, 4)):
            sequence.add_eom_pulse("global", self.duration(), self.number(-3, 3), **corrected())
            if rng.random() < 0.5:
                sequence.delay(self.duration(), "global")
            if step == 1:
                sequence.modify_eom_setpoint("global", *setpoint(), **corrected())
        if rng.random() < 0.8:
            sequence.disable_eom_mode("global", **corrected())
        else:
            self.same_frames = (
                False  # keeps ordinary pulses off the channel, which stays in EOM mode
            )

"""What each kind of program asks the channels to play."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import pulser
import torch
from pulser.channels.base_channel import Channel
from pulser.waveforms import Waveform
from torch import Tensor

from ...errors import ExportError
from ...physics import waveforms as shapes
from ...physics.exposure import Exposure
from ...physics.program import Decisions
from ...physics.pulse import PulseProgram
from ...physics.values import peek
from ..expressions import Part, Wave
from ..program import SequenceProgram
from .builder import Play, Route, SequenceBuilder
from .limits import ROUNDING, negligible, require_duration, samples_of


def _plain(samples: np.ndarray) -> Waveform:
    if (samples == samples[0]).all():
        return pulser.ConstantWaveform(len(samples), float(samples[0]))
    return pulser.CustomWaveform(samples)


def _native(
    shape: shapes.Waveform, values: Sequence[Tensor], ticks: int, is_phase: bool = False
) -> Waveform:
    """Pulser's own class for the shape if it has one, and else one sample per ns."""
    numbers = [peek(value).tolist() for value in values]
    classes = {
        shapes.Constant: pulser.ConstantWaveform,
        shapes.Ramp: pulser.RampWaveform,
        shapes.Blackman: pulser.BlackmanWaveform,
        shapes.Kaiser: pulser.KaiserWaveform,
        shapes.Interpolated: pulser.InterpolatedWaveform,
    }
    if type(shape) in classes and ticks > 2:
        return classes[type(shape)](ticks, *numbers)
    source = shape.source if isinstance(shape, shapes.FromPulser) else None
    if source is not None and np.array_equal(samples_of(source), numbers[0]):
        if source.duration == ticks:
            return source
        if not isinstance(source, pulser.CustomWaveform | pulser.CompositeWaveform):
            return source.with_new_duration(ticks)
    steps = peek(shape.sample(ticks, torch.tensor(float(ticks)), *values)[0])
    if is_phase or ticks % len(steps) == 0:
        return _plain(steps[(2 * np.arange(ticks) + 1) * len(steps) // (2 * ticks)])
    # A step that ends within a ns shares it with the next, which keeps the area.
    areas = np.interp(
        np.arange(ticks + 1) * len(steps) / ticks, range(len(steps) + 1), [0, *steps.cumsum()]
    )
    return _plain((np.diff(areas) * ticks / len(steps)).clip(steps.min(), steps.max()))


def _ticks(
    builder: SequenceBuilder, label: str, duration: float, channels: Sequence[Channel]
) -> int:
    """The nearest duration that all these channels' clocks allow."""
    clock = math.lcm(*(channel.clock_period for channel in channels))
    ticks = clock * max(1, round(duration / clock))
    for channel in channels:
        require_duration(label, ticks, channel, duration)
    if abs(ticks - duration) > ROUNDING * duration:
        builder.notes.append(
            f"{label}: its duration of {duration:.7g} ns was rounded to {ticks} ns "
            f"({ticks - duration:+.4g} ns) for the clock of {clock} ns."
        )
    return ticks


def _drive(
    builder: SequenceBuilder,
    label: str,
    route: Route,
    targets: tuple[int, ...] | None,
    waves: tuple[Waveform, Waveform, np.ndarray],
) -> list[Play]:
    """A Pulser pulse has one phase and no negative amplitude, so a drive may take several."""
    amplitude, detuning, phases = waves
    channel, signed = builder.channel(route, label), samples_of(amplitude)
    is_on = np.abs(signed) > 0
    is_on &= (signed > 0) | (signed < -negligible(signed))
    phases = phases + np.pi * (is_on & (signed < 0))
    if is_on.any():  # where the laser is off its phase is free, and follows the drive before
        phases = phases[
            np.maximum.accumulate(np.where(is_on, np.arange(len(signed)), is_on.argmax()))
        ]
    changes = np.flatnonzero(np.abs(np.sin(np.diff(phases) / 2)) > 1e-12) + 1
    if not is_on.any() or not len(changes):
        flipped = is_on.any() and (signed[is_on] < 0).all()
        if flipped or (signed >= -negligible(signed)).all():
            return [
                Play(route, 0, -amplitude if flipped else amplitude, detuning, phases[0], targets)
            ]

    strength, detunings = np.abs(signed), samples_of(detuning)
    edges = np.array(
        [0, *(changes / channel.clock_period).round() * channel.clock_period, len(signed)], int
    )
    if np.diff(edges).min() >= channel.min_duration:
        if moved := np.abs(edges[1:-1] - changes).max(initial=0):
            builder.notes.append(
                f"{label}: its changes of phase or sign were moved by up to {moved} ns onto the "
                "clock."
            )
        return [
            Play(
                route,
                start,
                _plain(strength[start:end]),
                _plain(detunings[start:end]),
                phase,
                targets,
            )
            for (start, end), phase in zip(
                itertools.pairwise(edges.tolist()), phases[[0, *changes]], strict=True
            )
        ]

    if min(signed.max(), -signed.min()) > negligible(signed):
        raise ExportError(
            f"{label}: its amplitude goes down to {signed.min():.7g} rad/µs. A change of sign "
            "takes a pulse of its own, and one would be under the min_duration of "
            f"{channel.min_duration} ns. Bound the amplitude at 0 in training."
        )
    # In a frame that turns with the phase, the phase is constant and its rate is a detuning.
    phases = np.unwrap(phases)
    turned = np.convolve(np.pad(phases, 1, "reflect", reflect_type="odd"), [0.5, 0.5], "valid")
    rates = 1000 * np.diff(turned)
    builder.notes.append(
        f"{label}: its phase changes faster than pulses of {channel.min_duration} ns can follow, "
        f"so it is played as a detuning of up to {np.abs(rates).max():.4g} rad/µs, as by Pulser's "
        "ArbitraryPhase."
    )
    return [
        Play(
            route,
            0,
            _plain(strength),
            _plain(detunings - rates),
            turned[0],
            targets,
            turned[-1] - turned[0],
        )
    ]


def _maps(weights: np.ndarray, waveform: Waveform) -> tuple[list[Play], np.ndarray]:
    """Weights times a waveform, as maps (weights in [0, 1], detuning ≤ 0) and a common rest."""
    samples, plays, common = samples_of(waveform), [], np.zeros(waveform.duration)
    for sign in (1, -1):
        part = np.minimum(sign * samples, 0)
        if part.min() >= -negligible(samples):
            continue
        lowest = min(0.0, (sign * weights).min())
        common += lowest * part
        if (spread := (sign * weights - lowest).max()) > 0:
            scale = max(1.0, spread)
            whole = (sign * samples).max() <= 0
            detuning = waveform * (sign * scale) if whole else _plain(part * scale)
            route = Route("Global", weights=tuple((sign * weights - lowest) / scale))
            plays.append(Play(route, 0, pulser.ConstantWaveform(waveform.duration, 0), detuning))
    return plays, common


def _placed(values: np.ndarray, atoms: Sequence[int]) -> np.ndarray:
    """From the operation's order of atoms to the register's."""
    return values[np.argsort(atoms)]


def pulse_plays(
    builder: SequenceBuilder,
    label: str,
    program: PulseProgram,
    values: Sequence[Tensor],
    atoms: Sequence[int],
) -> tuple[list[Play], int]:
    own, duration, _, weights = program.split(values)
    targets = None if program.targets is None else tuple(atoms[i] for i in program.targets)
    route = Route("Global" if targets is None else "Local")
    channels = [builder.channel(route, label)]
    channels += list(builder.hardware.dmm_channels.values())[: program.has_map]
    ticks = _ticks(builder, label, duration.item(), channels)
    waves = [
        _native(w, v, ticks, is_phase=i == 2)
        for i, (w, v) in enumerate(zip(program.waveforms, own, strict=True))
    ]
    counts = {
        v[0].numel()
        for w, v in zip(program.waveforms, own, strict=True)
        if type(w) is shapes.Samples
    }
    for count in sorted(count for count in counts if ticks % count):
        builder.notes.append(
            f"{label}: its {count} steps of {ticks / count:.6g} ns were resampled to whole ns, "
            "which moves each edge by up to 0.5 ns."
        )
    signed = samples_of(waves[0])
    if (
        program.modulation
        and channels[0].mod_bandwidth
        and min(signed.max(), -signed.min()) > negligible(signed)
    ):
        builder.notes.append(
            f"{label}: its amplitude changes sign, down to {signed.min():.4g} rad/µs. The hardware "
            "modulates the magnitude, where the circuit modulates the signed value."
        )

    plays: list[Play] = []
    if program.has_map:
        plays, common = _maps(_placed(peek(weights), atoms), waves[3])
        bandwidths = {channel.mod_bandwidth for channel in channels}
        if common.any() and program.modulation and len(bandwidths) > 1:
            raise ExportError(
                f"{label}: its local detuning reaches {common.max():.7g} rad/µs, over a detuning "
                "map's limit of 0. The global laser cannot make up for it, as its bandwidth "
                "differs."
            )
        if plays and isinstance(builder.register, pulser.Register3D):
            builder.notes.append(
                f"{label}: Pulser cannot write a detuning map in three dimensions as JSON."
            )
        if common.any() and targets is None:
            waves[1] = _plain(samples_of(waves[1]) + common)
        elif common.any():
            plays.append(
                Play(Route("Global"), 0, pulser.ConstantWaveform(ticks, 0), _plain(common))
            )
    return [
        *plays,
        *_drive(builder, label, route, targets, (waves[0], waves[1], samples_of(waves[2]))),
    ], ticks


def beam_plays(
    builder: SequenceBuilder,
    label: str,
    sampled: Callable[[int | None], Exposure],
    atoms: Sequence[int],
) -> tuple[list[Play], int]:
    """For plain beams, which ``sampled`` gives on a chosen count of equal samples."""
    exposure = sampled(None)
    routes, locals_so_far = [], itertools.count()
    for beam in exposure.beams:
        routes.append(
            Route("Global") if beam.reach is None else Route("Local", next(locals_so_far))
        )
    channels = [builder.channel(route, label) for route in routes or [Route("Global")]]
    ticks = _ticks(builder, label, exposure.lengths.sum().item(), channels)
    plays = []
    for route, beam in zip(routes, sampled(ticks).beams, strict=True):
        assert beam.drive is not None
        drive = peek(beam.drive[0])
        targets = (
            None
            if beam.reach is None
            else tuple(atoms[i] for i in beam.reach[0, 0].nonzero()[:, 0])
        )
        waves = _plain(np.abs(drive)), _plain(peek(beam.detuning[0])), np.angle(drive)
        plays += _drive(builder, label, route, targets, waves)
    return plays, ticks


def _from_part(part: Part) -> Waveform:
    ticks = part.duration.ticks
    return _native(*part.origin, ticks) if part.origin else _plain(peek(part.samples.expand(ticks)))


def _from_wave(wave: Wave) -> Waveform:
    parts = [_from_part(part) for part in wave.parts if part.duration.ticks]
    return pulser.CompositeWaveform(*parts) if len(parts) > 1 else parts[0]


def sequence_plays(
    builder: SequenceBuilder,
    label: str,
    program: SequenceProgram,
    values: Sequence[Tensor],
    atoms: Sequence[int],
) -> tuple[list[Play], int]:
    timeline = program.timeline(values, Decisions(None))
    plays, numbers = [], {"Global": itertools.count(), "Local": itertools.count()}
    for lane in timeline.lanes.values():
        if lane.blocks:
            raise ExportError(
                f"{label} uses EOM mode, and can be exported only as a circuit's one operation."
            )
        if not lane.pulses():
            continue
        if lane.detuning_map is None:
            route = Route(lane.channel.addressing, next(numbers[lane.channel.addressing]))
        else:
            route = Route("Global", weights=tuple(_placed(peek(lane.detuning_map.weights), atoms)))
        for slot, light in lane.pulses():
            if slot.end.ticks > slot.start.ticks:
                targets = (
                    tuple(atoms[i] for i in slot.targets) if route.addressing == "Local" else None
                )
                waves = _from_wave(light.amplitude), _from_wave(light.detuning)
                plays.append(Play(route, slot.start.ticks, *waves, light.phase.item(), targets))
    slips = [abs(float(slot.end.slip)) for lane in timeline.lanes.values() for slot in lane.slots]
    if max(slips, default=0) > 1e-4:
        builder.notes.append(
            f"{label}: its times were rounded to whole ns, by up to {max(slips):.4g} ns."
        )
    return plays, timeline.end(at_rest=False).ticks

"""Play a sequence's instructions onto its channels, by Pulser's scheduling rules.

Pulser's own scheduler works in whole ns and plain floats, and so drops the gradients of durations
and phase references. The tests hold this one against it.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import torch
from pulser.channels import DMM
from pulser.channels.eom import RydbergEOM
from torch import Tensor

from ..physics.program import Decisions
from .clock import Time, allowed_wait, is_after, latest
from .document import Document
from .eom import buffer_time, idle_detunings
from .expressions import Evaluator, Node, Wave
from .lane import DetuningMap, EomBlock, Lane, Light
from .pulse_nodes import clocked, read_pulse

_TURN = 2 * math.pi
_SAME_PLACE = math.sqrt(2) * 1e-6  # µm, as Pulser matches a map's spots to atoms
_MASK_STRENGTH = -10  # Pulser's SLM detuning, in units of the peak amplitude


@dataclass
class _Frame:
    """One atom's phase reference."""

    history: list[tuple[Time, Tensor]]
    uses: list[Time] = field(default_factory=lambda: [Time()])


class Timeline:
    """The lanes of a sequence for given values of its variables."""

    def __init__(
        self, document: Document, variables: Mapping[str, Tensor], decisions: Decisions
    ) -> None:
        self._document, self._decisions = document, decisions
        self._values = Evaluator(variables, decisions)
        self._atoms = frozenset(range(len(document.register.qubit_ids)))
        self._zero = self._values.number(0)
        self._frames: dict[tuple[str, int], _Frame] = {}
        self._waiting_mask: Lane | None = None
        self.lanes: dict[str, Lane] = {}
        for name, channel_id in document.content["channels"].items():
            self._open(Lane(name, document.hardware.channels[channel_id], decisions))
        if masked := document.content.get("slm_mask_targets"):  # the older way to write a mask
            self._on_config_slm_mask({"qubits": masked, "dmm_id": "dmm_0"})
        for node in document.content["operations"]:
            handler = getattr(self, f"_on_{node['op']}", None)
            if handler is None:
                raise ValueError(f"The sequence's instruction {node['op']!r} is not supported.")
            handler(node)

    def end(self, at_rest: bool) -> Time:
        ends = [lane.at_rest() if at_rest else lane.end for lane in self.lanes.values()]
        return latest(ends or [Time()], self._decisions)

    def _open(self, lane: Lane) -> Lane:
        if lane.channel.addressing == "Global":
            lane.retarget(self._atoms)
        self.lanes[lane.name] = lane
        return lane

    def _frames_of(self, basis: str, atoms: frozenset[int]) -> list[_Frame]:
        return [
            self._frames.setdefault((basis, a), _Frame([(Time(), self._zero)]))
            for a in sorted(atoms)
        ]

    def _chosen_atoms(self, node: Node) -> frozenset[int]:
        indices = self._values.indices(node)
        if any(not -len(self._atoms) <= index < len(self._atoms) for index in indices):
            raise ValueError(
                f"The sequence targets atoms {list(indices)}, but has only {len(self._atoms)}."
            )
        return frozenset(index % len(self._atoms) for index in indices)

    def _shift(
        self, basis: str, atoms: frozenset[int], angle: Tensor, barrier: bool = True
    ) -> None:
        """Turn the atoms' references. With a ``barrier``, later pulses on them wait for this."""
        turned: dict[int, Tensor] = {}
        for frame in self._frames_of(basis, atoms):
            since, phase = frame.history[-1]
            if id(phase) not in turned:
                turned[id(phase)] = (phase + angle) % _TURN
            since = latest(frame.uses, self._decisions) if barrier else since
            frame.history.append((since, turned[id(phase)]))

    def _reference(self, lane: Lane) -> Tensor:
        phases = [f.history[-1][1] for f in self._frames_of(lane.channel.basis, lane.targets)]
        if any(phase is not phases[0] for phase in phases):
            spread = torch.stack(phases).detach() - phases[0].detach()
            if self._decisions.take(lambda: torch.sin(spread / 2).abs().max().item() > 1e-9):
                raise ValueError(
                    f"A pulse on channel {lane.name!r} addresses atoms whose phase references "
                    "differ for these values, which Pulser does not allow."
                )
        return phases[0]

    def _free_of_conflicts(self, lane: Lane, start: Time, wait_for_all: bool) -> Time:
        for other in self.lanes.values():
            for slot in reversed(other.slots if other is not lane else ()):
                if slot.light is None:
                    if not is_after(slot.end + 2 * other.channel.rise_time, start, self._decisions):
                        break
                elif not is_after(
                    over := slot.end + other.fall(slot, other.in_eom), start, self._decisions
                ):
                    break
                elif wait_for_all or slot.targets & lane.targets:
                    start = over
                    break
        return start

    def _play(
        self,
        lane: Lane,
        pulse: tuple[Wave, Wave, Tensor],
        protocol: str,
        post_shift: Tensor | None = None,
        corrects_drift: bool = False,
    ) -> None:
        amplitude, detuning, phase = pulse
        channel, decide = lane.channel, self._decisions.take
        frames = self._frames_of(channel.basis, lane.targets)
        if lane.detuning_map is None:
            phase = (phase % _TURN + self._reference(lane)) % _TURN

        start = latest([lane.end, *(frame.history[-1][0] for frame in frames)], self._decisions)
        if protocol != "no-delay":
            start = self._free_of_conflicts(lane, start, protocol == "wait-for-all")
            pause = max(channel.phase_jump_time, 2 * channel.rise_time * lane.in_eom)
            if (pause or channel.rise_time) and (earlier := lane.pulses(driven=True)):
                slot, light = earlier[-1]
                wanted = phase + self._drift(lane, start) if corrects_drift else phase
                if decide(lambda: bool(light.phase != wanted)):
                    settled = slot.end + pause + lane.fall(slot, lane.in_eom)
                    start = latest([start, settled], self._decisions)
        lane.wait_until(start)

        shift = None if post_shift is None else post_shift % _TURN
        if corrects_drift:
            drift = self._drift(lane, lane.end)
            phase, shift = (phase + drift) % _TURN, drift if shift is None else shift + drift
        flat = amplitude.is_constant and detuning.is_constant
        light = Light(
            amplitude,
            detuning,
            phase,
            flat and decide(lambda: amplitude.parts[0].samples.item() == 0),
        )
        lane.append("pulse", amplitude.duration, light)
        for frame in frames:
            frame.uses.append(lane.end)
        if shift is not None:
            self._shift(
                channel.basis, lane.targets, shift, barrier=decide(lambda: bool(shift != 0))
            )
        if lane.is_global_laser and not light.is_idle:
            self._apply_mask(lane.end, amplitude.per_tick)

    def _on_pulse(self, node: Node) -> None:
        lane = self.lanes[node.get("channel") or node["dmm_name"]]
        pulse = read_pulse(self._values, node, lane.channel)
        self._play(lane, pulse, node["protocol"], self._post_shift(node))

    _on_pulse_arbitrary_phase = _on_add_dmm_detuning = _on_pulse

    def _post_shift(self, node: Node) -> Tensor | None:
        shift = node.get("post_phase_shift")
        return self._values.number(shift) if shift else None

    def _on_target(self, node: Node) -> None:
        self.lanes[node["channel"]].retarget(self._chosen_atoms(node["target"]))

    def _on_phase_shift(self, node: Node) -> None:
        atoms = self._chosen_atoms(node["targets"]) or self._atoms
        self._shift(node["basis"], atoms, self._values.number(node["phi"]))

    def _on_delay(self, node: Node) -> None:
        lane = self.lanes[node["channel"]]
        if node.get("at_rest"):
            lane.wait_until(lane.at_rest())
        if node["time"]:
            lane.delay(clocked(self._values.duration(node["time"]), lane.channel))

    def _on_align(self, node: Node) -> None:
        lanes = [self.lanes[name] for name in node["channels"]]
        ends = [lane.at_rest() if node.get("at_rest", True) else lane.end for lane in lanes]
        end = latest(ends, self._decisions)
        for lane in lanes:
            lane.wait_until(end)

    def _on_truncate(self, node: Node) -> None:
        limit = self._values.duration(node["duration"])
        for frame in self._frames.values():
            frame.history = [entry for entry in frame.history if entry[0].ticks <= limit.ticks]
            frame.uses = [time for time in frame.uses if time.ticks <= limit.ticks]
        for lane in self.lanes.values():
            lane.truncate(limit)

    def _open_map(self, dmm_id: str | None, spots: np.ndarray, weights: np.ndarray) -> Lane:
        available = self._document.hardware.dmm_channels
        dmm_id = dmm_id or next(
            (i for i in available if i not in self.lanes), next(iter(available))
        )
        copies = sum(name == dmm_id or name.startswith(f"{dmm_id}_") for name in self.lanes)
        places = self._document.positions
        spots = np.pad(spots, [(0, 0), (0, places.shape[1] - spots.shape[1])])
        hits = np.linalg.norm(places[:, None] - spots.round(6), axis=-1) < _SAME_PLACE
        weights = weights.round(6)
        pattern = DetuningMap(
            torch.from_numpy(hits @ weights),
            torch.from_numpy(spots),
            torch.from_numpy(weights),
            owners=[int(column.argmax()) if column.any() else None for column in hits.T],
        )
        name = f"{dmm_id}_{copies}" if copies else dmm_id
        return self._open(Lane(name, available[dmm_id], self._decisions, pattern))

    def _on_config_detuning_map(self, node: Node) -> None:
        traps = node["detuning_map"]["traps"]
        spots = np.array([[trap[axis] for axis in "xyz" if axis in trap] for trap in traps], float)
        self._open_map(node["dmm_id"], spots, np.array([trap["weight"] for trap in traps], float))

    def _on_config_slm_mask(self, node: Node) -> None:
        ids = self._document.register.qubit_ids
        masked = np.array([str(atom) in map(str, node["qubits"]) for atom in ids], float)
        self._waiting_mask = self._open_map(node["dmm_id"], self._document.positions, masked)
        lasers = [lane for lane in self.lanes.values() if lane.is_global_laser]
        firsts = [slot for lane in lasers for slot, _ in lane.pulses(driven=True)[:1]]
        if firsts:
            end = min(firsts, key=lambda slot: slot.start.ticks).end
            early = [
                light.amplitude.per_tick()[: max(0, end.ticks - slot.start.ticks)]
                for lane in lasers
                for slot, light in lane.pulses()
            ]
            self._apply_mask(end, lambda: torch.cat(early))

    def _apply_mask(self, end: Time, amplitudes: Callable[[], Tensor]) -> None:
        """The SLM mask is a strong detuning that lasts until the first global pulse ends."""
        lane, self._waiting_mask = self._waiting_mask, None
        if lane is None:
            return
        assert isinstance(lane.channel, DMM)
        assert lane.detuning_map is not None
        floors = [lane.channel.bottom_detuning or -math.inf]
        floors.append(
            (lane.channel.total_bottom_detuning or -math.inf)
            / lane.detuning_map.weights.sum().item()
        )
        detuning = (_MASK_STRENGTH * amplitudes().amax()).clamp(min=max(floors))
        duration = end + -end.ticks % lane.channel.clock_period
        waves = Wave.constant(0.0, duration), Wave.constant(detuning, duration)
        self._play(lane, (*waves, self._zero), "no-delay")

    def _drift(self, lane: Lane, until: Time) -> Tensor:
        """The phase that undoes the idle detuning since the block's last pulse."""
        block = lane.blocks[-1]
        since = latest(
            [block.start, *(s.end for s, _ in lane.pulses(driven=True)[-1:])], self._decisions
        )
        return block.detuning_off * (until - since).ns * 1e-3

    def _start_block(self, lane: Lane, node: Node, since: Time) -> Tensor:
        """Buffer, then enter EOM mode. Returns the phase that undoes the drift from ``since``."""
        eom = lane.channel.eom_config
        assert isinstance(eom, RydbergEOM)
        amplitude, on = (self._values.number(node[key]) for key in ("amp_on", "detuning_on"))
        options, wish = (
            idle_detunings(eom, amplitude, on),
            self._values.number(node["optimal_detuning_off"]),
        )
        off = options[self._decisions.take(lambda: int((options - wish).abs().argmin()))]
        detuned, buffer_start = self._decisions.take(lambda: abs(off.item()) > 0), lane.end
        if lane.end.ticks:
            pause = allowed_wait(Time(buffer_time(lane.channel)), lane.channel)
            lane.idle(pause, off, detuned)
        lane.blocks.append(EomBlock(amplitude, on, off, detuned, lane.end, buffer_start))
        return off * (lane.end - since).ns * 1e-3

    def _on_enable_eom_mode(self, node: Node) -> None:
        lane = self.lanes[node["channel"]]
        lane.wait_until(rest := lane.at_rest())
        drift = self._start_block(lane, node, rest)
        if node.get("correct_phase_drift"):
            self._shift(lane.channel.basis, lane.targets, drift)

    def _on_modify_eom_setpoint(self, node: Node) -> None:
        lane = self.lanes[node["channel"]]
        lane.blocks[-1].end = lane.end
        drift = self._drift(lane, lane.end)
        drift = drift + self._start_block(lane, node, lane.end)
        if node.get("correct_phase_drift"):
            self._shift(lane.channel.basis, lane.targets, drift)

    def _on_add_eom_pulse(self, node: Node) -> None:
        lane = self.lanes[node["channel"]]
        block, duration = (
            lane.blocks[-1],
            clocked(self._values.duration(node["duration"]), lane.channel),
        )
        waves = Wave.constant(block.amplitude, duration), Wave.constant(block.detuning_on, duration)
        pulse = (*waves, self._values.number(node["phase"]))
        self._play(
            lane,
            pulse,
            node["protocol"],
            self._post_shift(node),
            bool(node.get("correct_phase_drift")),
        )

    def _on_disable_eom_mode(self, node: Node) -> None:
        lane = self.lanes[node["channel"]]
        lane.blocks[-1].end = lane.end
        drift = self._drift(lane, lane.end)
        assert lane.channel.eom_config is not None
        if lane.channel.eom_config.custom_buffer_time:
            lane.delay(allowed_wait(Time(buffer_time(lane.channel)), lane.channel))
        else:
            lane.wait_until(lane.at_rest())
        if node.get("correct_phase_drift"):
            self._shift(lane.channel.basis, lane.targets, drift)

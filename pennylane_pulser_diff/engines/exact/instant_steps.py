"""Preparations, gates, channels and postselection on a state tensor."""

from torch import Tensor

from ...errors import EngineError
from ...model.basis_states import bitstrings_read
from ...model.steps import Channel, MixedPreparation, Postselection, Preparation, Wires
from .embedding import are_qubits, padded, padded_matrix
from .tensor import LEADING, StateTensor

_IMPOSSIBLE = 1e-24  # the square of an amplitude's rounding error, with room to spare


def _replacing_ground(state: StateTensor, given: Tensor, axes: list[int]) -> StateTensor:
    """Put ``given``, (batch, entries), on axes where the state has its first entry alone."""
    rest = state.gathered(axes)[..., :1]
    return state.scattered(rest * given.to(state.tensor)[:, None, None], axes)


def _with_density_matrix(state: StateTensor, matrix: Tensor, wires: Wires) -> StateTensor:
    state = state.as_density_matrix()
    axes = state.row_axes(wires) + state.column_axes(wires)
    return _replacing_ground(state, padded_matrix(matrix, state.dimensions(wires)).flatten(1), axes)


def prepared(state: StateTensor, step: Preparation | MixedPreparation) -> StateTensor:
    if isinstance(step, MixedPreparation):
        return _with_density_matrix(state, step.matrix, step.wires)
    if state.is_density_matrix:
        matrix = step.vector[:, :, None] * step.vector[:, None].conj()
        return _with_density_matrix(state, matrix, step.wires)
    vector = padded(step.vector, state.dimensions(step.wires))
    return _replacing_ground(state, vector, state.row_axes(step.wires))


def through_channel(state: StateTensor, channel: Channel) -> StateTensor:
    """Outside the qubit levels the first operator is the identity, and the others are zero."""
    state, dimensions = state.as_density_matrix(), state.dimensions(channel.wires)
    kraus = [channel.kraus[0], *(padded_matrix(later, dimensions) for later in channel.kraus[1:])]
    first, *others = (state.transformed(matrix, channel.wires).tensor for matrix in kraus)
    return state.holding(sum(others, first))


def _on_all_levels(projector: Tensor, dimensions: list[int]) -> Tensor:
    """A projector on bitstrings keeps all that reads as those. Any other keeps qubits alone."""
    if are_qubits(dimensions):
        return projector
    diagonal = projector.diagonal(0, -2, -1)
    if projector.equal(diagonal.diag_embed()):
        return diagonal[..., bitstrings_read(dimensions)].diag_embed()
    return padded_matrix(projector, dimensions)


def postselected(state: StateTensor, step: Postselection) -> tuple[StateTensor, Tensor]:
    """The state that is left, and the probability of that, (time, batch)."""
    projector = _on_all_levels(step.projector, state.dimensions(step.wires))
    state = state.transformed(projector, step.wires)
    weight = state.trace()
    if (weight < _IMPOSSIBLE).any():
        raise EngineError("The postselected outcome has probability zero, so no state follows.")
    norm = weight if state.is_density_matrix else weight.sqrt()
    entries = state.tensor.flatten(LEADING - 1) / norm[..., None]
    return state.holding(entries.reshape(state.tensor.shape)), weight

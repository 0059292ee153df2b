"""Measurements that read wires as bits."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ...model.basis_states import bitstrings_read
from ...model.measurements import BitProduct, BitStatistic, Bitstrings, Readout
from ...model.steps import Wires
from .tensor import StateTensor

_MOST_WIRES_CACHED = 16


def probabilities(state: StateTensor, wires: Wires, readout: Readout) -> Tensor:
    """(time, batch, 2**wires): the chance of reading each bitstring."""
    for rotation in readout.rotations:
        state = state.transformed(rotation.matrix, rotation.wires)
    chances = state.populations(wires)
    if chances.shape[-1] > 2 ** len(wires):
        read = bitstrings_read(state.dimensions(wires)).to(chances.device)
        zeros = chances.new_zeros(*chances.shape[:-1], 2 ** len(wires))
        chances = zeros.index_add(-1, read, chances)
    return readout.misread(chances, len(wires))


def bitstrings(state: StateTensor, request: Bitstrings) -> Tensor:
    chances = probabilities(state, request.wires, request.readout).numpy(force=True).clip(min=0)
    places = np.arange(len(request.wires))[::-1]
    bits = np.empty((*chances.shape[:-1], request.shots, len(places)), dtype=np.int64)
    for index in np.ndindex(chances.shape[:-1]):
        row = chances[index]
        drawn = request.rng.choice(len(row), request.shots, p=row / row.sum())
        bits[index] = drawn[:, None] >> places & 1
    return torch.from_numpy(bits)


def _values(terms: tuple[BitProduct, ...], wires: Wires) -> np.ndarray:
    """The sum of the terms for each bitstring."""
    total = np.zeros([2] * len(wires))
    for coefficient, factors in terms:
        product = np.full([1] * len(wires), coefficient)
        for wire, values in factors:
            shape = [2 if other == wire else 1 for other in wires]
            product = product * np.reshape(values, shape)
        total += product
    return total.ravel()


_cached_values = lru_cache(maxsize=64)(_values)


def bit_statistic(state: StateTensor, request: BitStatistic) -> Tensor:
    read = {wire for term in request.terms for wire, _ in term.factors}
    wires = tuple(wire for wire in state.wires if wire in read)
    tabulate = _cached_values if len(wires) <= _MOST_WIRES_CACHED else _values
    chances = probabilities(state, wires, request.readout)
    values = torch.from_numpy(tabulate(request.terms, wires)).to(chances)
    mean = chances @ values
    return chances @ values**2 - mean**2 if request.variance else mean

"""Pulser's states name their levels in any order. An engine has |0⟩ and |1⟩ first."""

from collections.abc import Sequence

from torch import Tensor

from ..model.basis_states import places_among


def require_same_space(
    what: str, own: tuple[Sequence[str], int], other: tuple[Sequence[str], int]
) -> None:
    """Each space is its eigenstates, in any order, and its number of qudits."""
    if set(own[0]) != set(other[0]) or own[1] != other[1]:
        raise ValueError(
            f"{what} is for {own[1]} qudit(s) with the eigenstates {tuple(own[0])}, where "
            f"{other[1]} with {tuple(other[0])} are needed."
        )


def reordered(
    tensor: Tensor, axes: Sequence[int], qudits: int, orders: tuple[Sequence[str], Sequence[str]]
) -> Tensor:
    """These axes, each of the basis states of so many qudits, from one order to the other."""
    before, after = orders
    if tuple(before) == tuple(after):
        return tensor
    source = places_among(after, before, qudits)
    for axis in axes:
        tensor = tensor.index_select(axis, source)
    return tensor

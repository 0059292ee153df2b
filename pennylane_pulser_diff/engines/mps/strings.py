"""Many products of one-atom matrices at once: their matrix elements, and their weighted sums.

Observables, gates and the terms of the Hamiltonian are all sums of such *strings*. Strings that
begin alike share their work, as the words of a prefix tree do, so the N²/2 pairs of a register
cost N²/2 small products and not N³/2.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ...model.limits import BYTES_PER_AMPLITUDE, require_memory
from .chain import LEVELS, Chain, Operator, left_overlaps, mirrored, svd

IDENTITY = np.eye(LEVELS, dtype=complex)
UNITS = np.eye(LEVELS**2, dtype=complex).reshape(LEVELS, LEVELS, LEVELS, LEVELS)
"""``UNITS[a, b]`` is |a⟩⟨b|."""
_OPERATOR_CUT = 1e-11  # relative to the largest singular value: little more than rounding
# The environments of all prefixes at a site, and the products on the way to the next.
_BYTES_PER_ENTRY = 6 * BYTES_PER_AMPLITUDE
_ADVICE = "Measure or act on fewer wires at once."


class _Site(NamedTuple):
    """The tree at one site: the strings that end here, and the prefixes that go on."""

    prefixes: int
    ending: np.ndarray
    ending_prefix: np.ndarray
    ending_letter: np.ndarray
    next_prefix: np.ndarray
    next_letter: np.ndarray


def require_room_for(strings: int, sites: int, what: str, bond: int = 1) -> None:
    """Refuse too many strings: each has a letter per site, some indices, and an environment."""
    require_memory(strings * (4 * sites + 256 + _BYTES_PER_ENTRY * bond**2 // 2), what, _ADVICE)


def _letters_of(keys: Iterable[bytes]) -> np.ndarray:
    return np.frombuffer(b"".join(keys), complex).reshape(-1, LEVELS, LEVELS)


class Strings:
    """``words``, (strings, sites), index the matrices in ``letters``. Letter 0 is the identity."""

    def __init__(self, letters: np.ndarray, words: np.ndarray) -> None:
        self._letters, self._words, self._length = letters, words, words.shape[1]
        self.hermitian = np.array_equal(letters, letters.conj().transpose(0, 2, 1))

    def __len__(self) -> int:
        return len(self._words)

    @cached_property
    def _sites(self) -> list[_Site]:
        """The tree, up to the last site on which a string acts."""
        letters, words = self._letters, self._words
        acts = words != 0
        last = np.where(acts.any(1), self._length - 1 - acts[:, ::-1].argmax(1), 0)
        sites: list[_Site] = []
        alive, prefix, prefixes = np.arange(len(words)), np.zeros(len(words), int), 1
        while len(alive):
            site = len(sites)
            letter, ends = words[alive, site], last[alive] == site
            ending = alive[ends], prefix[ends], letter[ends]
            branches = prefix[~ends] * len(letters) + letter[~ends]
            branches, prefix = np.unique(branches, return_inverse=True)
            sites.append(_Site(prefixes, *ending, *np.divmod(branches, len(letters))))
            alive, prefixes = alive[~ends], len(branches)
        return sites

    @classmethod
    def of(cls, products: Sequence[Mapping[int, np.ndarray]], sites: int) -> Self:
        """From the matrix that each string has on each site where it acts."""
        numbers = {IDENTITY.tobytes(): 0}
        words = np.zeros((len(products), sites), np.int32)
        for word, product in zip(words, products, strict=True):
            for site, matrix in product.items():
                key = (matrix + 0j).tobytes()  # the sum also turns −0 into 0
                word[site] = numbers.setdefault(key, len(numbers))
        return cls(_letters_of(numbers), words)

    @classmethod
    def of_units(cls, rows: np.ndarray, columns: np.ndarray, on: Sequence[int], sites: int) -> Self:
        """The strings |row⟩⟨column| on some sites, from their bits, each (strings, len(on))."""
        words = np.zeros((len(rows), sites), np.int8)
        words[:, list(on)] = 1 + LEVELS * rows + columns
        return cls(np.concatenate([IDENTITY[None], UNITS.reshape(-1, LEVELS, LEVELS)]), words)

    @classmethod
    def joined(cls, parts: Sequence["Strings"]) -> Self:
        """All their strings, in order."""
        numbers, words = {IDENTITY.tobytes(): 0}, []
        for part in parts:
            own = [numbers.setdefault(letter.tobytes(), len(numbers)) for letter in part._letters]
            words.append(np.array(own, np.int32)[part._words])
        return cls(_letters_of(numbers), np.concatenate(words))

    def between(self, bra: Chain, ket: Chain, first: int = 0) -> np.ndarray:
        """⟨bra|string|ket⟩ for each string, if the strings begin on the site ``first``."""
        end = first + len(self._sites)
        left = left_overlaps(bra[:first], ket[:first])[:, None]
        right = left_overlaps(mirrored(bra[end:]), mirrored(ket[end:]))
        bra, ket = bra[first:end], ket[first:end]
        widest = max(
            (
                site.prefixes * above.shape[1] * below.shape[1]
                for site, above, below in zip(self._sites, bra, ket, strict=True)
            ),
            default=0,
        )
        require_memory(_BYTES_PER_ENTRY * widest, "This many matrix elements", _ADVICE)

        conjugates = [tensor.conj() for tensor in bra]
        # For each site, all that lies from there on: (level of bra, level of ket, bra, ket).
        closers = []
        for above, below in zip(reversed(conjugates), reversed(ket), strict=True):
            closers.append((above @ right)[:, None] @ below.transpose(0, 2, 1))
            right = closers[-1][0, 0] + closers[-1][1, 1]

        # With the axes (bra, prefix, ket), all prefixes go through a site in two products.
        values = np.empty(len(self), complex)
        for site, above, below in zip(self._sites, conjugates, ket, strict=True):
            closer, (bras, _, kets) = closers.pop(), left.shape
            if len(site.ending):
                local = (left @ closer.reshape(-1, bras, kets).transpose(1, 2, 0)).sum(0)
                entries = self._letters[site.ending_letter].reshape(len(site.ending), -1)
                values[site.ending] = (entries * local[site.ending_prefix]).sum(1)
            opened = left.take(site.next_prefix, axis=1).reshape(-1, kets) @ below
            opened = opened.reshape(LEVELS, bras, len(site.next_prefix), below.shape[2])
            if len(acting := site.next_letter.nonzero()[0]):
                letters = self._letters[site.next_letter[acting]]
                opened[:, :, acting] = np.einsum("nst,tbnk->sbnk", letters, opened[:, :, acting])
            left = above.reshape(LEVELS * bras, -1).T @ opened.reshape(LEVELS * bras, -1)
            left = left.reshape(above.shape[2], *opened.shape[2:])
        return values

    def operator(self, coefficients: np.ndarray) -> Operator:
        """Σ coefficient · string, compressed from the right.

        The compression takes different strings to be orthonormal. The true operator norms would
        lose a projector on a hundred atoms beside a single Pauli matrix. Index 0 of each bond
        stands for strings that have ended.
        """
        factors = [IDENTITY.reshape(1, LEVELS, LEVELS, 1)] * (self._length - len(self._sites))
        if not self._sites:
            return [0 * factors[0], *factors[1:]]
        endings = np.zeros((0, 0), complex)  # of each prefix, in the basis of its bond
        for site in reversed(self._sites):
            used, letter = np.unique(
                np.concatenate([site.ending_letter, site.next_letter]), return_inverse=True
            )
            shape = site.prefixes, len(used), 1 + endings.shape[1]
            require_memory(_BYTES_PER_ENTRY * int(np.prod(shape)), "This operator", _ADVICE)
            table, count = np.zeros(shape, complex), len(site.ending)
            ended = site.ending_prefix, letter[:count]
            np.add.at(table[:, :, 0], ended, coefficients[site.ending])
            table[site.next_prefix, letter[count:], 1:] = endings
            vectors, values, basis = svd(table.reshape(site.prefixes, -1))
            kept = int((values > _OPERATOR_CUT * values[0]).sum())
            endings, basis = vectors[:, :kept] * values[:kept], basis[:kept]
            factor = np.zeros((1 + kept, LEVELS, LEVELS, shape[2]), complex)
            factor[0, :, :, 0] = IDENTITY
            factor[1:] = np.einsum(
                "alb,lst->astb", basis.reshape(kept, *shape[1:]), self._letters[used]
            )
            factors.append(factor)
        factors[-1] = np.tensordot(endings, factors[-1][1:], 1)
        return factors[::-1]


def bits_of(indices: np.ndarray, width: int) -> np.ndarray:
    """(len(indices), width), with the highest bit first."""
    bits = np.empty((len(indices), width), np.int8)
    for column in range(width):
        bits[:, column] = (indices >> (width - 1 - column)) & 1
    return bits

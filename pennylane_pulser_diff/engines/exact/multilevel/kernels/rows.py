"""Arithmetic on a *row*: 32 complex numbers that stay in registers.

In memory a row is its 32 real parts and then its 32 imaginary parts.
"""

from ....kernels.compiler import inlined
from ....kernels.simd import WIDTH, Lanes, Pointer, load, splat, store

ROW_ENTRIES = 4 * WIDTH
ROW_DOUBLES = 2 * ROW_ENTRIES

Quarter = tuple[Lanes, Lanes]
"""The real and imaginary parts of eight entries."""
Row = tuple[Quarter, Quarter, Quarter, Quarter]


@inlined
def load_quarter(memory: Pointer, start: int) -> Quarter:
    return load(memory, start), load(memory, start + ROW_ENTRIES)


@inlined
def _store_quarter(memory: Pointer, start: int, quarter: Quarter) -> None:
    store(memory, start, quarter[0])
    store(memory, start + ROW_ENTRIES, quarter[1])


@inlined
def load_row(memory: Pointer, start: int) -> Row:
    return (
        load_quarter(memory, start),
        load_quarter(memory, start + WIDTH),
        load_quarter(memory, start + 2 * WIDTH),
        load_quarter(memory, start + 3 * WIDTH),
    )


@inlined
def store_row(memory: Pointer, start: int, row: Row) -> None:
    _store_quarter(memory, start, row[0])
    _store_quarter(memory, start + WIDTH, row[1])
    _store_quarter(memory, start + 2 * WIDTH, row[2])
    _store_quarter(memory, start + 3 * WIDTH, row[3])


@inlined
def filled(real: float, imag: float) -> Row:
    quarter = splat(real), splat(imag)
    return quarter, quarter, quarter, quarter


@inlined
def _plus_product(total: Quarter, left: Quarter, right: Quarter) -> Quarter:
    return (
        total[0] + left[0] * right[0] - left[1] * right[1],
        total[1] + left[0] * right[1] + left[1] * right[0],
    )


@inlined
def plus_product(total: Row, left: Row, right: Row) -> Row:
    """total + left × right, entry by entry."""
    return (
        _plus_product(total[0], left[0], right[0]),
        _plus_product(total[1], left[1], right[1]),
        _plus_product(total[2], left[2], right[2]),
        _plus_product(total[3], left[3], right[3]),
    )


@inlined
def scaled(row: Row, real: float, imag: float) -> Row:
    """The real parts times ``real``, and the imaginary parts times ``imag``."""
    a, b, c, d = row
    return (
        (a[0] * real, a[1] * imag),
        (b[0] * real, b[1] * imag),
        (c[0] * real, c[1] * imag),
        (d[0] * real, d[1] * imag),
    )


@inlined
def add_to(memory: Pointer, start: int, row: Row, factor: float) -> None:
    """Add a multiple of a row to the one in memory."""
    for part in range(4):
        real, imag = load_quarter(memory, start + part * WIDTH)
        total = real + row[part][0] * factor, imag + row[part][1] * factor
        _store_quarter(memory, start + part * WIDTH, total)


@inlined
def _turned(quarter: Quarter, rate: Lanes) -> Quarter:
    return quarter[1] * rate, quarter[0] * (0.0 - rate)


@inlined
def turned(row: Row, energies: Pointer, start: int, centre: float) -> Row:
    """−i (energies − centre) × row."""
    return (
        _turned(row[0], load(energies, start) - centre),
        _turned(row[1], load(energies, start + WIDTH) - centre),
        _turned(row[2], load(energies, start + 2 * WIDTH) - centre),
        _turned(row[3], load(energies, start + 3 * WIDTH) - centre),
    )

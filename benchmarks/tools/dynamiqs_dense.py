"""dynamiqs with dense operators."""

from benchmarks.tools import dynamiqs_dia

HOLDS_SAMPLES = False


def prepare(case):
    return dynamiqs_dia.prepare(case, dense=True)

"""Run a list of scalar instructions on an array of registers."""

import math

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, brief_kernel, in_place, inlined

OPERATIONS = (
    *("Add", "Mul", "Sub", "TrueDiv", "Neg", "Switch", "Exp", "Log", "Sqr", "Sigmoid"),
    *("Softplus", "LT", "LE", "EQ", "NEQ", "AND", "OR", "Invert", "Log1p", "Expm1"),
    *("Sqrt", "Pow", "Abs", "Reciprocal", "GammaLn", "Cos", "Sin"),
)
"""PyTensor's names for the scalar Ops. An instruction's code is its place in here."""


@inlined
def _apply(code: int, a: float, b: float, c: float) -> float:
    match code:
        case 0:
            return a + b
        case 1:
            return a * b
        case 2:
            return a - b
        case 3:
            return a / b
        case 4:
            return -a
        case 5:
            return b if a != 0.0 else c
        case 6:
            return math.exp(a)
        case 7:
            return math.log(a)
        case 8:
            return a * a
        case 9:
            return 1.0 / (1.0 + math.exp(-a))
        case 10:
            return max(a, 0.0) + math.log1p(math.exp(-abs(a)))
        case 11:
            return 1.0 if a < b else 0.0
        case 12:
            return 1.0 if a <= b else 0.0
        case 13:
            return 1.0 if a == b else 0.0
        case 14:
            return 1.0 if a != b else 0.0
        case 15:
            return a * b
        case 16:
            return max(a, b)
        case 17:
            return 1.0 - a
        case 18:
            return math.log1p(a)
        case 19:
            return math.expm1(a)
        case 20:
            return math.sqrt(a)
        case 21:
            return a**b
        case 22:
            return abs(a)
        case 23:
            return 1.0 / a
        case 24:
            return math.lgamma(a)
        case 25:
            return math.cos(a)
        case 26:
            return math.sin(a)
    return np.nan


@in_place
def execute(instructions: Ints, registers: Floats) -> None:
    """Each row of instructions is (code, a, b, c, target), the last four being registers."""
    for row in instructions:
        a, b = registers[np.uint64(row[1])], registers[np.uint64(row[2])]
        registers[np.uint64(row[4])] = _apply(row[0], a, b, registers[np.uint64(row[3])])


@brief_kernel
def run_tape(instructions: Ints, registers: Floats) -> None:
    """`execute`, for Python to call."""
    execute(instructions, registers)

"""The matrix product at the heart of a backup, with its sums held in vector registers.

Numba's own loops keep such sums in memory, at half the speed. LLVM fits the vectors to the CPU.
"""

from typing import Any

import numpy as np

from cpomdp_ilp._util.arrays import Floats, Ints
from cpomdp_ilp._util.jit import emitted

LANES = 8


def _emit(vectors: int) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        from llvmlite import ir
        from numba.core import cgutils

        out, table, first, factors = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args, arguments, strict=True)
        )
        vector, index, lane = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(64), ir.IntType(32)
        zero, fused = ir.Constant(vector, None), ("contract",)

        def at(start: Any, k: int) -> Any:
            return builder.bitcast(builder.gep(start, [index(k * LANES)]), vector.as_pointer())

        sums = [cgutils.alloca_once_value(builder, zero) for _ in range(vectors)]
        with cgutils.for_range(builder, first.nitems) as loop:
            row = builder.gep(table.data, [builder.load(builder.gep(first.data, [loop.index]))])
            factor = builder.load(builder.gep(factors.data, [loop.index]))
            spread = builder.shuffle_vector(
                builder.insert_element(zero, factor, lane(0)),
                zero,
                ir.Constant(ir.VectorType(lane, LANES), None),
            )
            for k, total in enumerate(sums):
                product = builder.fmul(spread, builder.load(at(row, k), align=8), flags=fused)
                builder.store(builder.fadd(builder.load(total), product, flags=fused), total)
        for k, total in enumerate(sums):
            builder.store(builder.load(total), at(out.data, k), align=8)
        return context.get_dummy_value()

    return emit


def _sum_columns(out: Floats, table: Floats, first: Ints, factors: Floats) -> None:
    """Without the JIT. The emitted code also writes past a short `out`, where nothing is read."""
    out[:] = factors[: len(first)] @ table[first[:, None] + np.arange(len(out))]


@emitted(_emit(1))
def sum_8_columns(out: Floats, table: Floats, first: Ints, factors: Floats) -> None:
    """out[j] = Σ_k factors[k] × table[first[k] + j], for j < 8."""
    _sum_columns(out[:8], table, first, factors)


@emitted(_emit(4))
def sum_32_columns(out: Floats, table: Floats, first: Ints, factors: Floats) -> None:
    """The same for j < 32."""
    _sum_columns(out[:32], table, first, factors)

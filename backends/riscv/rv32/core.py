"""An RV32IMC core. They vary, so an instruction counts 1 and a taken branch 2."""

from capsc.backends.common.scalar import Core

CORE = Core(
    registers=28,  # all but zero, sp, gp and tp
    multiply_add=2,  # mul, add
    pair_multiply_add=3,  # mul, srai, add
    load=1,
    branch=2,
    finish=8,  # mulh, addi, srai, a taken branch past each bound, and a store
    bytes_per_cycle=3.1,
    extracts_fields=False,
    needs_product_register=True,
    mask_registers=2,
)

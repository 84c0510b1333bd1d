"""The Cortex-M3, by the instruction timings of its Technical Reference Manual."""

from capsc.backends.common.scalar import Core

CORE = Core(
    registers=14,  # r0-r12 and lr
    multiply_add=2,  # MLA
    pair_multiply_add=2,  # MUL, and an ADD that shifts its operand
    load=1.5,  # 2, or 1 straight after another load
    branch=4,  # CMP, and a taken branch
    finish=8,  # SMULL at 3 to 5, ADD, an SSAT that shifts, and a store at 1 or 2
    bytes_per_cycle=2.5,
    extracts_fields=True,  # SBFX
    needs_product_register=False,
    mask_registers=0,
)

"""Whether a build for a cluster fits its L2."""

import re

from capsc.backends.emit.program import Program
from capsc.ir.errors import CapscError
from capsc.ir.plan import Plan
from capsc.ir.targets import Target

_CODE_BYTES = 48 * 1024
"""What is kept back of L2 for the SDK and the compiled C."""
_INSTRUCTION = re.compile(r"^\s+(?:[a-z]|\.insn|\.word)", re.MULTILINE)
"""A line of assembly that takes four bytes."""
_PRIVATE_BANKS = {"pulp-open": 64 * 1024}
"""pulp-sdk's linker script starts L2 data after the fabric controller's own banks."""


def _kept_back(target: Target) -> int:
    return max(_CODE_BYTES, _PRIVATE_BANKS.get(target.name, 0))


def check_l2(target: Target, program: Program, plan: Plan) -> None:
    assert target.cluster
    by_layer, l2 = program.weight_bytes, target.cluster.l2_bytes
    instructions = sum(
        len(_INSTRUCTION.findall(text)) for path, text in program.files.items() if path[-2:] == ".S"
    )
    weights, code = sum(by_layer.values()), _kept_back(target) + 4 * instructions
    if (excess := weights + plan.ram_bytes + code - l2) > 0:
        memory = "arena and state" if plan.state.size else "arena"
        heaviest = max(by_layer, key=by_layer.__getitem__)
        raise CapscError(
            f"The model does not fit the {l2:,} bytes of L2 on {target.name}, by {excess:,}. "
            f"It has {weights:,} bytes of weights ({by_layer[heaviest]:,} in layer "
            f"'{heaviest.name}') and {plan.ram_bytes:,} of {memory} (set by layer "
            f"'{plan.fullest}'), and {code:,} are kept for code and the SDK.",
            "Make the model smaller, shrink its weights with --flash, or take a chip with more L2.",
        )

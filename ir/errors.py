"""The errors that users see. Anything else that escapes is a fault in capsc."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import onnx_ir as ir


NO_KERNEL = "capsc has no integer kernel for this operator."
_MOST_LISTED = 40
"""About a screenful of faults. Any more are only counted."""


class CapscError(Exception):
    """A refusal or a failed check: the cause, then what to do about it."""

    def __init__(self, cause: str, next_step: str = "") -> None:
        super().__init__(f"{cause}\n{next_step}" if next_step else cause)
        self.cause = cause
        self.next_step = next_step


class UsageError(CapscError):
    """Arguments that are wrong whatever the model is."""


class BudgetError(CapscError):
    """A model that needs at least `needed` bytes of `memory`, "RAM" or "flash", and has fewer."""

    def __init__(self, memory: str, needed: int, cause: str, next_step: str) -> None:
        super().__init__(cause, next_step)
        self.memory = memory
        self.needed = needed


class NodeError(CapscError):
    """A node that cannot be compiled correctly."""

    def __init__(self, node: ir.Node, cause: str, next_step: str = "") -> None:
        super().__init__(f"{describe(node)}: {cause}", next_step or cut_before(node))
        self.node = node
        self.reason = cause


class CapscWarning(UserWarning):
    """The build is usable, but there is something that its user must know."""


class Fault(NamedTuple):
    """One node that cannot be compiled, as a line of `many_faults`."""

    node: str
    op_type: str
    reason: str

    def __str__(self) -> str:
        return f"node '{self.node}' ({self.op_type}): {self.reason}"


def many_faults(faults: Sequence[Fault], ends: Sequence[str]) -> CapscError:
    """One refusal for several nodes. `ends` are the last tensors that need none of them."""
    lines = [f"\n  {fault}" for fault in faults[:_MOST_LISTED]]
    if rest := faults[_MOST_LISTED:]:
        kinds = ", ".join(sorted({fault.op_type for fault in rest}))
        lines.append(f"\n  and {len(rest)} more ({kinds})")
    flags = " ".join(f"--output '{name}'" for name in dict.fromkeys(ends))
    return CapscError(
        f"capsc cannot compile {len(faults)} of the model's nodes:{''.join(lines)}",
        f"Change the model, or end it before them with {flags}." if ends else "Change the model.",
    )


def describe(node: ir.Node) -> str:
    return f"node '{node.name or node.outputs[0].name}' ({node.op_type})"


def cut_before(node: ir.Node, last: ir.Value | None = None) -> str:
    """The `--output` advice that avoids `node`.

    It names the outputs that do not depend on `node`; failing that, `last` or the node's input.
    """
    nodes, outputs = (list(node.graph), list(node.graph.outputs)) if node.graph else ([], [])
    blocked = set(node.outputs)
    for later in nodes:
        if not blocked.isdisjoint(later.inputs):
            blocked.update(later.outputs)
    computed = [value for value in (last, *node.inputs) if value and value.producer()]
    kept = [value for value in outputs if value not in blocked] or computed[:1]
    return cut_at([value.name or "" for value in kept])


def cut_at(tensors: Sequence[str]) -> str:
    """The advice to end the model at `tensors`."""
    if not tensors:
        return "Change the model so that it does without this node."
    flags = " ".join(f"--output '{name}'" for name in tensors)
    return f"Change the model, or end it before this node with {flags}."

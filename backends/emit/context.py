"""Where a kernel writes the C, the assembly and the constants of one layer."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import onnx_ir as ir

from capsc.backends.emit.c_source import Field, struct_body
from capsc.ir.graph import Array
from capsc.ir.ops import RequantizingOp
from capsc.ir.plan import Buffer, Layer, Plan, row_bytes, size_of

PREFIX = "capsc_"
"""Starts every symbol and file of the runtime. A build puts its own name in front."""


@dataclass
class ConstantPool:
    """The constants and routines of one build. Equal arrays and equal routines are stored once."""

    arrays: dict[tuple[str, bytes], tuple[str, Array]] = field(default_factory=dict)
    routines: dict[str, str] = field(default_factory=dict)
    """The symbol of each body of assembly."""
    functions: dict[tuple[str, str], tuple[str, str]] = field(default_factory=dict)
    """The symbol and the comment of each generated C function, by its parameters and body."""
    prototypes: list[str] = field(default_factory=list)
    modules: set[str] = field(default_factory=set)
    """The modules of runtime_c that the layers call."""
    weight_bytes: Counter[int] = field(default_factory=Counter)
    """By layer number, the bytes of the arrays that it was the first to store."""
    l1_bytes: int = 0
    """The most that any layer holds of a local memory, on a target that has one."""


@dataclass
class EmitContext:
    """What a kernel variant writes one layer through: its places in the plan, and the pool."""

    layer: Layer
    number: int
    plan: Plan
    pool: ConstantPool
    definitions: list[str] = field(default_factory=list)
    kept_offset: int = 0
    kept_bytes: int = 0
    """In a loop's body: the room for a copy of the start of the layer's weights."""
    kept_symbol: str | None = None

    @property
    def scratch(self) -> Buffer:
        """Where the scratch of the chosen variant lies in the arena."""
        return self.plan.scratch[self.layer]

    def offset(self, value: ir.Value) -> int:
        """Where a tensor starts. Only a layer that works by rows can meet a line buffer."""
        return self.plan.buffer(value).offset

    def buffer(self, value: ir.Value) -> dict[str, Field]:
        """A `capsc_buffer`. To a layer that does not work by rows, all of it is one row."""
        buffer = self.plan.buffer(value)
        row = row_bytes(value) if self.layer.by_rows else size_of(value)
        return {"offset": buffer.offset, "row_bytes": row, "rows_held": buffer.size // row}

    def use(self, module: str) -> None:
        """Copy capsc_MODULE.h and .c from runtime_c into the build, with all that they include."""
        self.pool.modules.add(module)

    def array(self, role: str, array: Array | None) -> str | None:
        """Put a constant in flash, aligned to 8 bytes, and return its symbol."""
        if array is None:
            return None
        key = (array.dtype.name, array.tobytes())
        if key not in self.pool.arrays:
            self.pool.arrays[key] = (self._symbol(role), array)
            self.pool.weight_bytes[self.number] += array.nbytes
        return self.pool.arrays[key][0]

    def keep(self, symbol: str) -> str:
        """Have the loop copy `kept_bytes` of that constant, and return the address of the copy."""
        self.kept_symbol = symbol
        return f"arena + {self.kept_offset}"

    def routine(self, role: str, function_type: str, body: str) -> str:
        """Add a function in assembly, and return its symbol."""
        if body not in self.pool.routines:
            self.pool.routines[body] = self._symbol(role)
            self.pool.prototypes.append(f"{function_type} {self._symbol(role)};")
        return self.pool.routines[body]

    def function(self, role: str, comment: str, parameters: str, body: str) -> str:
        """Add a C function that returns nothing, unless an equal one exists. Return its symbol."""
        return self.pool.functions.setdefault((parameters, body), (self._symbol(role), comment))[0]

    def hold_l1(self, size: int) -> None:
        """Note that the layer takes `size` bytes of the local memory."""
        self.pool.l1_bytes = max(self.pool.l1_bytes, size)

    def define(self, module: str, fields: Mapping[str, Field], part: str = "") -> str:
        """Define this layer as a `capsc_MODULE`, or a part of it as a `capsc_MODULE_PART`."""
        self.use(module)
        suffix = f"_{part}" if part else ""
        name, kind = f"layer{self.number}{suffix}", PREFIX + module + suffix
        self.definitions.append(f"static const {kind} {name} = {struct_body(fields)};")
        return name

    def call(self, module: str, fields: Mapping[str, Field], function: str = "") -> str:
        """Define this layer as a `capsc_MODULE`, and return the statement that runs a step of it.

        That calls `capsc_MODULE_row` if the layer works by rows, and `capsc_MODULE_run` if not.
        """
        name, kind = self.define(module, fields), PREFIX + module
        function = function or ("row" if self.layer.by_rows else "run")
        row = ", y" if self.layer.by_rows else ", 0" if function == "row" else ""
        return f"{kind}_{function}({self.pointer_to(name)}, arena{row});"

    def pointer_to(self, descriptor: str) -> str:
        """The C expression by which a call reaches the layer's descriptor."""
        return f"&{descriptor}"

    def _symbol(self, role: str) -> str:
        return f"{PREFIX}layer{self.number}_{role}"


def requantization(op: RequantizingOp) -> dict[str, Field]:
    """A `capsc_requantization`."""
    limits = {"zero_point": op.zero_point, "low": op.low, "high": op.high}
    return {**limits, "shift": op.shift, "bytes": op.bits // 8}

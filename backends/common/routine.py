"""A generated assembly routine, and how layers share one."""

from dataclasses import dataclass

from capsc.backends.emit.context import PREFIX, EmitContext


@dataclass(frozen=True)
class Routine:
    function_type: str
    """Its C typedef, without the runtime's prefix."""
    header: str
    """A comment that gives its purpose, arguments and register map."""
    code: str
    """Its stack slots and instructions."""

    def define(self, ctx: EmitContext, role: str) -> str:
        """Add it to the build, and return its symbol.

        Layers whose routines have the same type and code share one, under the first one's header.
        """
        shared = f"\n    /* C type: {self.function_type} */\n{self.code}"
        earlier = (body for body in ctx.pool.routines if body.endswith(shared))
        return ctx.routine(role, PREFIX + self.function_type, next(earlier, self.header + shared))

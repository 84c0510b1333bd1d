"""What a pass requires and ensures, as checks that run.

A pass is a plain function whose first argument is a model. It edits that model, or returns a new
one. `graph_pass` names the invariants that hold on either side of it:

    @graph_pass(requires=[INTEGER, LAID_OUT], ensures=[INTEGER, LAID_OUT])
    def crop(model: ir.Model) -> None: ...

A broken invariant is a fault in the compiler, never in the user's model, and checking walks the
whole graph. So the checks run only where CAPSC_CHECK_PASSES is 1, as it is in the tests.
"""

import functools
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Concatenate, ParamSpec, TypeVar

import onnx_ir as ir
from onnx_ir.passes import InvariantError, PostconditionError, PreconditionError

CHECKS_VARIABLE = "CAPSC_CHECK_PASSES"

P = ParamSpec("P")
R = TypeVar("R")
Pass = Callable[Concatenate[ir.Model, P], R]


@dataclass(frozen=True)
class Invariant:
    """A property of a graph."""

    name: str
    violations: Callable[[ir.Graph], Iterable[str]]
    """Describes each place where the property does not hold."""


def graph_pass(
    requires: Sequence[Invariant] = (), ensures: Sequence[Invariant] = ()
) -> Callable[[Pass[P, R]], Pass[P, R]]:
    """Check `requires` on the argument, and `ensures` on the model that is returned or edited."""

    def decorate(run: Pass[P, R]) -> Pass[P, R]:
        @functools.wraps(run)
        def checked(model: ir.Model, /, *args: P.args, **kwargs: P.kwargs) -> R:
            if os.environ.get(CHECKS_VARIABLE) != "1":
                return run(model, *args, **kwargs)
            _check(model, requires, PreconditionError, f"{run.__name__} requires")
            result = run(model, *args, **kwargs)
            after = result if isinstance(result, ir.Model) else model
            _check(after, ensures, PostconditionError, f"{run.__name__} must ensure")
            return result

        return checked

    return decorate


def _check(
    model: ir.Model, invariants: Sequence[Invariant], error: type[InvariantError], claim: str
) -> None:
    for invariant in invariants:
        for violation in invariant.violations(model.graph):
            raise error(f"{claim} {invariant.name}, but {violation}.")

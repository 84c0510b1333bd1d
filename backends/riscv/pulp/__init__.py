"""Kernels for a PULP cluster. Tensors and weights lie in L2, and stream through L1."""

from collections.abc import Mapping
from functools import partial

from capsc.backends.api import KernelTable
from capsc.backends.portable import KERNELS as PORTABLE
from capsc.backends.riscv.pulp import conv, items, pool, portable, pulp_nn, routing
from capsc.backends.riscv.pulp.memory import ClusterSelector
from capsc.ir.ops import IntegerOp
from capsc.ir.targets import Target

__all__ = ["kernels", "library"]


def kernels(target: Target) -> list[KernelTable]:
    tuned = {**conv.KERNELS, **items.KERNELS, **pool.KERNELS, **routing.KERNELS}
    return [_bind(tuned, target), _bind(dict.fromkeys(PORTABLE, portable.on_team), target)]


def library(target: Target) -> KernelTable:
    pulp_nn.check_cores(target)
    return _bind(pulp_nn.KERNELS, target)


def _bind(table: Mapping[type[IntegerOp], ClusterSelector], target: Target) -> KernelTable:
    assert target.cluster
    return {op: partial(select, target.cluster) for op, select in table.items()}

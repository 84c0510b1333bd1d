"""Kernels for a PULP cluster. Tensors and weights lie in L2, and stream through L1."""

from dataclasses import replace
from functools import partial

from capsc.backends.api import Kernel
from capsc.backends.portable import KERNELS as PORTABLE
from capsc.backends.riscv.pulp import conv, items, pool, portable, pulp_nn, routing
from capsc.ir.ops import QAdd, QAveragePool, QConv, QLength, QMaxPool, QRouting, QSquash, QTable
from capsc.ir.targets import Target


def kernels(target: Target) -> list[Kernel]:
    chip = target.cluster
    assert chip
    tuned = [
        Kernel("pulp.add", [QAdd], partial(items.add, chip)),
        Kernel("pulp.conv", [QConv], partial(conv.conv, chip)),
        Kernel("pulp.length", [QLength], partial(items.length, chip), [16]),
        Kernel("pulp.pool", [QAveragePool, QMaxPool], partial(pool.pool, chip)),
        Kernel("pulp.routing", [QRouting], partial(routing.routing, chip)),
        Kernel("pulp.squash", [QSquash], partial(items.squash, chip), [16]),
        Kernel("pulp.table", [QTable], partial(items.table, chip)),
    ]
    return tuned + [replace(k, variants=partial(portable.on_team, k, chip)) for k in PORTABLE]


def library(target: Target) -> list[Kernel]:
    pulp_nn.check_cores(target)
    assert target.cluster
    return [Kernel("pulp_nn.conv", [QConv], partial(pulp_nn.conv, target.cluster))]

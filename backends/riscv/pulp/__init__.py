"""Kernels for a PULP cluster. Tensors and weights lie in L2, and pass through L1 in tiles."""

from dataclasses import replace
from functools import partial

from capsc.backends.api import ANY_WIDTH, Backend, Kernel
from capsc.backends.emit.context import ConstantPool
from capsc.backends.emit.loop import LoopStyle
from capsc.backends.emit.program import BUILD_SYSTEMS, Program, Templates
from capsc.backends.portable import KERNELS as PORTABLE
from capsc.backends.riscv.pulp import (
    conv,
    conv_16bit,
    items,
    loop_nest,
    pool,
    portable,
    pulp_nn,
    recurrent,
    routing,
    state,
)
from capsc.backends.riscv.pulp.l2 import check_l2
from capsc.backends.riscv.pulp.memory import L1
from capsc.ir.ops import (
    QAdd,
    QAveragePool,
    QConv,
    QLength,
    QMaxPool,
    QNest,
    QRecurrent,
    QRouting,
    QSquash,
    QTable,
)
from capsc.ir.plan import Plan
from capsc.ir.targets import Target

_SDK_PROJECT = {"Makefile": "Makefile", "main.c": "examples/NAME_main.c"}


class Pulp(Backend):
    runs_by_rows = False
    loop_style = LoopStyle(
        parameter="const capsc_team *team",
        argument="team",
        opening=(
            "int8_t *const arena = team->arena;",
            "const capsc_team inner = {team->core, team->cores, body, team->l1};",
        ),
        inner_argument="&inner",
        before_copies=("if (team->core == 0) {",),
        after_copies=("}", "pi_cl_team_barrier();"),
    )
    filters_state_in_place = False

    def __init__(self, target: Target) -> None:
        super().__init__(target)
        assert target.cluster
        self._chip = target.cluster

    def kernels(self) -> list[Kernel]:
        chip = self._chip
        tuned = [
            *state.KERNELS,
            Kernel("pulp.add", [QAdd], partial(items.add, chip), ANY_WIDTH),
            Kernel("pulp.conv", [QConv], partial(conv.conv, chip)),
            Kernel("pulp.conv16", [QConv], partial(conv_16bit.conv, chip), [16]),
            Kernel("pulp.length", [QLength], partial(items.length, chip), [16]),
            Kernel("pulp.nest", [QNest], partial(loop_nest.nest, chip), [8, 16]),
            Kernel("pulp.pool", [QAveragePool, QMaxPool], partial(pool.pool, chip), ANY_WIDTH),
            Kernel("pulp.recurrent", [QRecurrent], partial(recurrent.recurrent, chip), ANY_WIDTH),
            Kernel("pulp.routing", [QRouting], partial(routing.routing, chip)),
            Kernel("pulp.squash", [QSquash], partial(items.squash, chip), [16]),
            Kernel("pulp.table", [QTable], partial(items.table, chip)),
        ]
        return tuned + [replace(k, variants=partial(portable.on_team, k, chip)) for k in PORTABLE]

    def constant_pool(self) -> ConstantPool:
        return ConstantPool(modules={"cluster"}, l1_bytes=L1().size)

    def templates(self, calls_library: bool) -> Templates:
        return Templates((__name__,), BUILD_SYSTEMS | _SDK_PROJECT)

    def check(self, program: Program, plan: Plan) -> None:
        check_l2(self.target, program, plan)


class PulpNn(Pulp):
    """Convolution and dense layers go to the user's copy of PULP-NN."""

    def native(self) -> Backend:
        return Pulp(self.target)

    def kernels(self) -> list[Kernel]:
        pulp_nn.check_cores(self.target)
        conv = Kernel("pulp_nn.conv", [QConv], partial(pulp_nn.conv, self._chip))
        return [conv, *super().kernels()]

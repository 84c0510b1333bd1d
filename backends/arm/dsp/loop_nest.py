"""Loop nests with the dual 16-bit multiply-accumulates of the DSP extension."""

from capsc.backends.api import Kernel
from capsc.backends.common.nest.expressions import Dialect
from capsc.backends.common.nest.kernel import nest_kernel

PAIR_DOTS = "capsc_nest_dot2", "capsc_nest_dot2_64"


def kernel(dual_issue: bool) -> Kernel:
    dialect = Dialect(
        module="nest_dsp",
        pair_dots=PAIR_DOTS,
        half_macs=("capsc_nest_mac_low", "capsc_nest_mac_high"),
        groups_loads=not dual_issue,
    )
    return nest_kernel("dsp", dialect)

"""Loop nests whose reductions take four or eight terms at a time."""

from capsc.backends.arm.dsp.loop_nest import PAIR_DOTS
from capsc.backends.common.nest.expressions import Dialect
from capsc.backends.common.nest.kernel import nest_kernel

KERNEL = nest_kernel("helium", Dialect("nest_helium", pair_dots=PAIR_DOTS, has_vectors=True))

"""The register tile of a matrix product: its cost, and the choice of its shape."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

from capsc.backends.common.flash import Flash
from capsc.backends.common.scalar.code_size import price
from capsc.backends.common.scalar.core import Core

_MOST_PIXELS, _MOST_FILTERS, _UNROLLS = 8, 8, (1, 2, 4, 8)
_POINTERS = 3
"""Registers for the inputs, the weights and the end of the loop."""
_SPARE_BYTES, _SPARE_SHARE = 256, 0.04
"""The flash that padding and repeated filters may add to a layer's weights: the larger of these."""
_EXCESS_CYCLES = 6
"""Beside its loads and MACs: loading the word, cutting out two fields, and the address."""


@dataclass(frozen=True)
class Product:
    """A matrix product. In a step, each sum takes one multiply: of two values, or of two pairs."""

    pixels: int
    """In one call."""
    calls: float
    filters: int
    steps: int
    weight_bits: int
    is_paired: bool
    excess: float = 0
    """The weights of an average filter that are too large for a pair, and are multiplied alone."""

    @property
    def operands_in_word(self) -> int:
        """The weights, or the pairs of them."""
        return 32 // self.weight_bits // (1 + self.is_paired)


@dataclass(frozen=True)
class Tile:
    """The sums of `pixels` by `filters`, which take `unroll` steps in a round of the loop."""

    core: Core
    product: Product
    pixels: int
    filters: int
    unroll: int

    @property
    def groups(self) -> int:
        """Of filters. The last repeats some of the one before, if that fills it."""
        return -(-self.product.filters // self.filters)

    @property
    def rounds(self) -> int:
        return self.product.steps // self.unroll

    @property
    def last_steps(self) -> int:
        """Those after the loop."""
        return self.product.steps % self.unroll

    def words(self, steps: int) -> int:
        """Of the weights for so many steps."""
        return -(-steps * self.filters // self.product.operands_in_word)

    @property
    def weight_bytes(self) -> int:
        """Of one group of filters, with the biases and multipliers."""
        steps = self.rounds * self.words(self.unroll) + self.words(self.last_steps)
        return 4 * (steps + 2 * self.filters)

    @property
    def loads_words(self) -> bool:
        """Whether weights are cut out of words, rather than loaded one by one."""
        product = self.product
        return product.is_paired or product.weight_bits == 4 or self.core.extracts_fields

    @property
    def holds_weights(self) -> bool:
        """Whether a step holds its weights and streams its inputs past them, or the reverse."""
        return self.filters <= self.pixels

    @property
    def spare_registers(self) -> int:
        """With one operand streaming. A step that holds all of a word's weights frees the word."""
        core, product = self.core, self.product
        frees_word = self.holds_weights and self.filters % product.operands_in_word == 0
        sums_and_held = self.pixels * self.filters + min(self.pixels, self.filters)
        products = product.is_paired or core.needs_product_register
        others = _POINTERS + 1 + products + (self.loads_words and not frees_word)
        return core.registers - sums_and_held - others - core.mask_registers * product.is_paired

    @property
    def batch(self) -> int:
        """Operands that are loaded together, so that one's wait is hidden behind another."""
        return 2 if self.spare_registers > 0 else 1

    def step_cycles(self) -> float:
        core, product = self.core, self.product
        if product.is_paired:  # a mask and a subtraction, and a shift for all but a word's first
            weight = 3 + (core.load - 1) / product.operands_in_word
        elif self.loads_words:
            weight = 2 - core.extracts_fields + core.load / product.operands_in_word
        else:
            weight = core.load
        multiply = core.pair_multiply_add if product.is_paired else core.multiply_add
        wait = 0.5 * (self.batch == 1 and self.holds_weights)
        return self.pixels * (self.filters * multiply + core.load + wait) + self.filters * weight

    def _excess_cycles(self) -> float:
        core = self.core
        return _EXCESS_CYCLES + core.branch + self.pixels * (core.load + core.multiply_add)

    def _edge_cycles(self) -> float:
        """Starting and finishing the sums, looking for excess weights, and the loop over tiles."""
        core = self.core
        each_filter = 2 * core.load + 2 * bool(self.product.excess)
        return self.filters * (self.pixels * (1 + core.finish) + each_filter) + 6 + core.branch

    def cycles(self) -> float:
        """Of one tile."""
        loop = self.rounds * (2 + self.core.branch)
        excess = self.filters * self.product.excess * self._excess_cycles()
        return self.product.steps * self.step_cycles() + loop + excess + self._edge_cycles()

    def code_cycles(self) -> float:
        """Of running each instruction once: a measure of the code's size."""
        steps = self.unroll + self.last_steps
        excess = self.filters * bool(self.product.excess) * self._excess_cycles()
        return steps * self.step_cycles() + excess + self._edge_cycles()

    def narrowed(self, pixels: int) -> "Tile":
        """The tile for fewer pixels, which reads the same weights."""
        return Tile(self.core, self.product, pixels, self.filters, self.unroll)

    def row_cycles(self, pixels: int, flash: Flash) -> float:
        """Of all filters for so many pixels."""
        whole, rest = divmod(pixels, self.pixels)
        stalls = flash.read_stalls(self.weight_bytes, whole + bool(rest))
        last = self.narrowed(rest).cycles() if rest else 0
        return self.groups * (whole * self.cycles() + last + stalls)


@lru_cache(maxsize=256)
def best_tile(core: Core, product: Product, flash: Flash, allowance: float) -> Tile:
    def cost(tile: Tile) -> tuple[float, float]:
        rest = product.pixels % tile.pixels
        code = tile.code_cycles() + (tile.narrowed(rest).code_cycles() if rest else 0)
        return price(core, product.calls * tile.row_cycles(product.pixels, flash), code, allowance)

    return min(_candidates(core, product), key=cost)


def _candidates(core: Core, product: Product) -> Iterator[Tile]:
    """The tiles that fit the registers, and waste little flash. One filter at a time always may."""
    needed = product.filters * (8 + 4 * product.steps / product.operands_in_word)
    allowed = needed + max(_SPARE_BYTES, _SPARE_SHARE * needed)
    for pixels, filters, unroll in itertools.product(
        range(1, min(product.pixels, _MOST_PIXELS) + 1),
        range(1, min(product.filters, _MOST_FILTERS) + 1),
        {min(each, product.steps) for each in _UNROLLS},
    ):
        tile = Tile(core, product, pixels, filters, unroll)
        is_tightest = filters == 1 and unroll == min(product.operands_in_word, product.steps)
        is_small = is_tightest or tile.groups * tile.weight_bytes <= allowed
        if is_small and tile.spare_registers >= 0:
            yield tile

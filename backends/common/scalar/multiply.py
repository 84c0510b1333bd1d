"""The C of a matrix product.

Sum `s2_1` is for the tile's pixel 2 and filter 1. Its operands are `x...` and `w...`.
"""

from dataclasses import dataclass

from capsc.backends.common.im2col import Im2col
from capsc.backends.common.scalar.source import (
    CFunction,
    Finish,
    Lines,
    block,
    declared,
    function,
    pinned,
    repeated,
    value_type,
)
from capsc.backends.common.scalar.tiles import Tile


def multiply(im2col: Im2col, tile: Tile, counts: set[int], in_place: bool) -> CFunction:
    """The function for calls with any of those counts of pixels."""
    result, filters = value_type(im2col.op.bits), im2col.outputs
    last = filters - tile.filters
    channel = f"(first < {last} ? first : {last})" if filters % tile.filters else "first"
    group = [
        "const int8_t *window = input;",
        f"int8_t *pixel = (int8_t *)(({result} *)output + {channel});",
        "const uint32_t *w = group;",
        "int32_t left = count;",
    ]
    if max(counts) >= tile.pixels:
        group += block(f"while (left >= {tile.pixels})", _whole_tile(im2col, tile))
    for rest in sorted({count % tile.pixels for count in counts} - {0}):
        group += block(f"if (left == {rest})", _TileSource(im2col, tile.narrowed(rest)).lines())
    group += ["group = w;", *pinned(["first"])]
    body = ["const uint32_t *group = weights;"]
    body += block(f"for (int32_t first = 0; first < {filters}; first += {tile.filters})", group)
    purpose = (
        f"Computes `count` pixels of {im2col.describe()}, {tile.pixels} pixels by {tile.filters} "
        f"filters at a time{', with two MACs in each multiply' * tile.product.is_paired}. "
        "Sum sP_F is for pixel P and filter F."
    )
    return function("pointwise_fn" if in_place else "conv_multiply_fn", purpose, body)


def _whole_tile(im2col: Im2col, tile: Tile) -> Lines:
    return [
        *_TileSource(im2col, tile).lines(),
        f"left -= {tile.pixels};",
        f"window += {tile.pixels * im2col.window_step};",
        f"pixel += {tile.pixels * im2col.output_step};",
        *pinned(["left"]),
    ]


@dataclass(frozen=True)
class _TileSource:
    im2col: Im2col
    tile: Tile

    @property
    def input_bytes(self) -> int:
        """In one load."""
        return 4 if self.tile.product.is_paired else self.im2col.element_bytes

    def lines(self) -> Lines:
        """Computes the tile at `window` and `pixel`, and leaves `w` at the next group."""
        tile, input_type = self.tile, value_type(8 * self.input_bytes)
        sums = [f"s{p}_{f} = group[{f}]" for p in range(tile.pixels) for f in range(tile.filters)]
        inputs, weights = tile.pixels, tile.filters
        if tile.holds_weights:
            inputs = min(inputs, tile.batch)
        else:
            weights = min(weights, tile.batch)
        operands = [*(f"x{n}" for n in range(inputs)), *(f"w{n}" for n in range(weights))]
        steps = {"x": tile.unroll, "w": tile.words(tile.unroll)}
        return [
            *declared("uint32_t", sums),
            *declared("uint32_t", [*operands, "word"]),
            f"const {input_type} *x = (const {input_type} *)window;",
            f"w = group + {tile.filters};",
            *repeated(tile.rounds, self._steps(tile.unroll), steps, input_type),
            *self._steps(tile.last_steps),
            *[f"x += {tile.last_steps}; w += {tile.words(tile.last_steps)};"]
            * bool(tile.last_steps),
            *self._finish(),
        ]

    def _excess(self, f: int) -> Lines:
        """Adds the products of a filter's excess weights, and loads its multiplier."""
        pitch = self.im2col.window_step // 2
        body = [
            "const capsc_i16 *const value = (const capsc_i16 *)x + ((int32_t)word >> 8);",
            "w0 = capsc_weight(word, 0, 8);",
        ]
        for p in range(self.tile.pixels):
            body += [f"s{p}_{f} += (uint32_t)value[{p * pitch}] * w0; CAPSC_PIN(s{p}_{f});"]
        return block("while ((int32_t)(word = *w++) < 0)", body)

    def _steps(self, count: int) -> Lines:
        return [line for step in range(count) for line in self._step(step)]

    def _step(self, step: int) -> Lines:
        """Loads one side's operands, and streams the other side's past them in batches."""
        tile = self.tile
        pixels, filters = range(tile.pixels), range(tile.filters)
        streamed = pixels if tile.holds_weights else filters
        lines = self._weights(step, filters) if tile.holds_weights else self._inputs(step, pixels)
        for at in range(0, len(streamed), tile.batch):
            batch = streamed[at : at + tile.batch]
            if tile.holds_weights:
                lines += self._inputs(step, batch) + self._products(batch, filters)
            else:
                lines += self._weights(step, batch) + self._products(pixels, batch)
        return lines

    def _inputs(self, step: int, pixels: range) -> Lines:
        pitch = self.im2col.window_step // self.input_bytes
        loads = [f"x{n} = (uint32_t)x[{p * pitch + step}];" for n, p in enumerate(pixels)]
        return [" ".join(loads), *pinned(f"x{n}" for n in range(len(pixels)))]

    def _weights(self, step: int, filters: range) -> Lines:
        product, lines = self.tile.product, []
        bits, unpack = product.weight_bits, "capsc_weight" + "_pair" * product.is_paired
        for n, f in enumerate(filters):
            index = step * self.tile.filters + f
            word, field = divmod(index, product.operands_in_word)
            if self.tile.loads_words:
                lines += [f"word = w[{word}];"] * (field == 0)
                lines += [f"w{n} = {unpack}(word, {field * bits}, {bits});"]
            else:
                lines += [f"w{n} = (uint32_t)((const {value_type(bits)} *)w)[{index}];"]
        return lines

    def _products(self, pixels: range, filters: range) -> Lines:
        form = "capsc_pair_product(x{}, w{})" if self.tile.product.is_paired else "x{} * w{}"
        products = {
            f"s{p}_{f}": form.format(i, j)
            for i, p in enumerate(pixels)
            for j, f in enumerate(filters)
        }
        return [*(f"{name} += {term};" for name, term in products.items()), *pinned(products)]

    def _finish(self) -> Lines:
        op, lines = self.im2col.op, []
        pitch, finish = self.im2col.output_step * 8 // op.bits, Finish(op)
        for f in range(self.tile.filters):
            lines += self._excess(f) if self.tile.product.excess else ["word = *w++;"]
            for p in range(self.tile.pixels):
                lines.append(finish.store(f"y[{p * pitch + f}]", f"s{p}_{f}", "word"))
        return [f"{value_type(op.bits)} *const y = ({value_type(op.bits)} *)pixel;", *lines]

/* The emulator calls capsc_clock_tick before each instruction that it executes.
 *
 * That is the only hook: addresses are worked out from the registers, since a hook on memory would
 * send every access down the emulator's slow path. This file needs no C library. */
#include "flash.h"
#include "pipeline.h"

typedef struct {
    uint64_t instructions, cycles, waits;
} counts;

typedef struct {
    pipeline core;
    flash memory;
    uint32_t flash_start, flash_bytes;
    instruction *program; /* one for each halfword of the flash */
    void (*decode)(uint32_t offset);
    int (*read_register)(void *emulator, int number, void *value);
    /* A traced model calls the function at this offset after each row, with its layer in r0. */
    uint32_t tracer, first_argument, layer_count;
    counts *layers;
    counts total, at_last_row;
    instruction *previous;
    uint32_t next_in_line; /* the offset just past `previous` */
} clock_state;

static instruction *instruction_at(clock_state *c, uint32_t offset) {
    instruction *it = &c->program[offset / 2];
    if (!it->size)
        c->decode(offset);
    return it;
}

static uint32_t register_value(const clock_state *c, void *emulator, int number) {
    uint32_t value = 0;
    if (number)
        c->read_register(emulator, number, &value);
    return value;
}

static void wait_for_flash(counts *total, uint64_t until) {
    total->waits += until - total->cycles;
    total->cycles = until;
}

/* The emulator does not report what an IT block skips. Each such instruction takes a cycle. */
static uint32_t count_skipped(clock_state *c, uint32_t offset) {
    enum { LONGEST_IT_BLOCK = 4 };
    uint32_t count = 0;
    for (uint32_t at = c->next_in_line; at < offset && count < LONGEST_IT_BLOCK; count++)
        at += instruction_at(c, at)->size;
    return count;
}

static void access_memory(clock_state *c, void *emulator, const instruction *it, uint32_t pc) {
    uint32_t address = register_value(c, emulator, it->base) + (uint32_t)it->offset;
    address += register_value(c, emulator, it->index) << it->shift;
    if (it->traits & LITERAL) /* only a table branch has an index, and it does not round the pc */
        address += it->index ? pc + 4 : (pc + 4) & ~3u;
    /* The bus splits an unaligned access into two aligned ones, and an odd word into three. */
    if (address & (it->width - 1u))
        c->total.cycles += it->width == 4 && address & 1 ? 2 : 1;
    uint32_t offset = address - c->flash_start, size = it->width * it->count;
    if (it->traits & READS && offset < c->flash_bytes && size <= c->flash_bytes - offset)
        wait_for_flash(&c->total, data_arrives(&c->memory, offset, size, c->total.cycles));
}

static void end_row(clock_state *c, uint32_t layer) {
    if (layer < c->layer_count) {
        c->layers[layer].instructions += c->total.instructions - c->at_last_row.instructions;
        c->layers[layer].cycles += c->total.cycles - c->at_last_row.cycles;
        c->layers[layer].waits += c->total.waits - c->at_last_row.waits;
    }
    c->at_last_row = c->total;
}

void capsc_clock_tick(void *emulator, uint64_t address, uint32_t size, clock_state *c) {
    uint32_t offset = (uint32_t)address - c->flash_start;
    if (offset >= c->flash_bytes)
        return;
    if (offset == c->tracer)
        end_row(c, register_value(c, emulator, (int)c->first_argument));
    counts *total = &c->total;
    instruction *it = instruction_at(c, offset), *before = c->previous;
    int has_jumped = offset != c->next_in_line;
    if (before->traits & BRANCH) {
        total->cycles += branch_penalty(&c->core, before, has_jumped, it, offset);
    } else if (has_jumped && total->instructions) {
        uint32_t skipped = count_skipped(c, offset);
        total->instructions += skipped;
        total->cycles += skipped;
    }
    wait_for_flash(total, code_arrives(&c->memory, offset, total->cycles));
    wait_for_flash(total, code_arrives(&c->memory, offset + size - 2, total->cycles));
    total->cycles = start(&c->core, before, it, total->cycles);
    total->instructions++;
    if (it->count)
        access_memory(c, emulator, it, (uint32_t)address);
    c->previous = it;
    c->next_in_line = offset + size;
}

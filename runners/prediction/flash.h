/* When a flash, behind its caches, delivers code and constants.
 *
 * Addresses count from the start of flash, and times are core cycles. A "word" is what one read of
 * the flash brings. clock.py mirrors the structures, and owns all the memory. */
#ifndef CAPSC_FLASH_H
#define CAPSC_FLASH_H

#include <stdint.h>

/* What a cache knows of one line of the flash. */
typedef struct {
    uint64_t last_use;
    uint64_t words_held; /* a bit for each; a line fills word by word, as they are asked for */
} line_state;

typedef struct {
    line_state *lines; /* one for every line of the flash, so that a hit needs no search */
    uint32_t *ways;    /* for each set in turn, the lines that it holds, plus 1; 0 is empty */
    uint32_t set_count, way_count;
    uint32_t words_log2; /* in a line */
    uint64_t uses;
} cache;

typedef struct {
    cache *code_cache, *data_cache; /* null for none; they may be the same */
    uint32_t word_log2, wait_states, prefetches;
    uint32_t code_word, data_word; /* the latest of each, plus 1, which a buffer still holds */
    uint32_t prefetched_word;      /* plus 1 */
    uint64_t prefetched_at, idle_at;
} flash;

static void make_room(cache *c, uint32_t line) {
    uint32_t *set = c->ways + line % c->set_count * c->way_count, *victim = set;
    for (uint32_t *way = set; *victim && way < set + c->way_count; way++)
        if (!*way || c->lines[*way - 1].last_use < c->lines[*victim - 1].last_use)
            victim = way;
    if (*victim)
        c->lines[*victim - 1].words_held = 0;
    *victim = line + 1;
}

/* Returns whether the cache had the word, and leaves it there. */
static int look_up(cache *c, uint32_t word) {
    if (!c)
        return 0;
    uint32_t line = word >> c->words_log2;
    line_state *state = &c->lines[line];
    uint64_t before = state->words_held;
    if (!before)
        make_room(c, line);
    state->words_held |= 1u << (word - (line << c->words_log2));
    state->last_use = ++c->uses;
    return state->words_held == before;
}

/* The flash does one read at a time, whoever asks. Returns when the core can go on. */
static uint64_t queue_read(flash *f, uint64_t now) {
    uint64_t done = (f->idle_at > now ? f->idle_at : now) + f->wait_states;
    f->idle_at = done + 1;
    return done;
}

/* When the code at `address` is there, if it is asked for `now`. */
static uint64_t code_arrives(flash *f, uint32_t address, uint64_t now) {
    uint32_t word = address >> f->word_log2;
    if (f->code_word == word + 1 || !f->wait_states)
        return now;
    f->code_word = word + 1;
    if (look_up(f->code_cache, word))
        return now;
    uint64_t done = f->prefetched_word == word + 1 ? f->prefetched_at : queue_read(f, now);
    done = done > now ? done : now;
    if (f->prefetches) {
        f->prefetched_word = word + 2;
        f->prefetched_at = queue_read(f, done);
    }
    return done;
}

/* The same for `size` bytes of constants. */
static uint64_t data_arrives(flash *f, uint32_t address, uint32_t size, uint64_t now) {
    uint32_t last = (address + size - 1) >> f->word_log2;
    for (uint32_t word = address >> f->word_log2; word <= last && f->wait_states; word++) {
        if (f->data_word != word + 1 && !look_up(f->data_cache, word))
            now = queue_read(f, now);
        f->data_word = word + 1;
    }
    return now;
}

#endif

/* When a Cortex-M starts each instruction, if memory never waits.
 *
 * instructions.py fills in an `instruction`, and clock.py a `pipeline`. Times are core cycles. */
#ifndef CAPSC_PIPELINE_H
#define CAPSC_PIPELINE_H

#include <stdint.h>

enum { REGISTER_COUNT = 16 }; /* r0 to r14, and the flags */

/* Two instructions that need the same unit cannot start together. */
enum { SHIFTER = 1, MULTIPLIER = 2, BRANCH_UNIT = 4 };

enum {
    BRANCH = 1,
    READS = 2,        /* its access to memory is a read */
    SINGLE_ISSUE = 4, /* it starts beside no other instruction */
    OVERLAPS = 8,     /* a load that is a cycle shorter after one that is OVERLAPPED */
    OVERLAPPED = 16,
    LITERAL = 32 /* its address counts from the program counter */
};

typedef struct {
    /* Sets of registers, with a bit for each. */
    uint32_t sources;         /* it cannot start until these are ready */
    uint32_t address_sources; /* these make its address */
    uint32_t results;         /* ready `latency` cycles after it starts */
    uint32_t updated;         /* a base register that it moves on, which is ready at once */
    /* It accesses `count` values of `width` bytes at base + (index << shift) + offset. */
    int32_t offset;
    uint8_t size;   /* in bytes; 0 until it is decoded */
    uint8_t cycles; /* until the next can start */
    uint8_t latency, units, traits;
    uint8_t base, index; /* the emulator's numbers for the registers, or 0 */
    uint8_t shift, width, count;
    uint8_t not_taken; /* the branch predictor's counter */
} instruction;

typedef struct {
    uint32_t refill, split_target, misprediction, dual_issue; /* as in cores.py */
    uint64_t ready_at[REGISTER_COUNT];
    uint64_t second_slot; /* the time at which the latest instruction could take a partner */
} pipeline;

/* The counter runs from 0 to 3, and a branch is expected to be taken while it is under 2. Memory
 * starts as zeros, so it is stored less 1, modulo 4: a new branch is weakly expected. */
static int mispredicts(instruction *branch, int taken) {
    unsigned counter = (branch->not_taken + 1u) % 4;
    int expected = counter < 2;
    counter = taken ? counter - (counter > 0) : counter + (counter < 3);
    branch->not_taken = (uint8_t)((counter + 3) % 4);
    return expected != taken;
}

/* The cycles lost between `branch` and the instruction that follows it, `next` at `address`. */
static uint32_t branch_penalty(const pipeline *p, instruction *branch, int taken,
                               const instruction *next, uint32_t address) {
    uint32_t cycles = mispredicts(branch, taken) ? p->misprediction : 0;
    if (taken)
        cycles += p->refill + (next->size == 4 && address & 2 ? p->split_target : 0);
    return cycles;
}

static uint64_t latest_source(const pipeline *p, uint32_t sources) {
    uint64_t latest = 0;
    for (; sources; sources &= sources - 1) {
        uint64_t ready = p->ready_at[__builtin_ctz(sources)];
        latest = ready > latest ? ready : latest;
    }
    return latest;
}

static void set_ready(pipeline *p, uint32_t registers, uint64_t time) {
    for (; registers; registers &= registers - 1)
        p->ready_at[__builtin_ctz(registers)] = time;
}

/* Start `it` after `before`, which frees the pipeline `now`. Returns when `it` does. */
static uint64_t start(pipeline *p, const instruction *before, const instruction *it, uint64_t now) {
    uint64_t ready = latest_source(p, it->sources);
    uint64_t begin = ready > now ? ready : now;
    int is_second = p->second_slot == now && ready < now && !(it->traits & SINGLE_ISSUE) &&
                    !(it->units & before->units);
    int is_overlapped = it->traits & OVERLAPS && before->traits & OVERLAPPED &&
                        !(it->address_sources & before->results);
    begin -= is_second || is_overlapped;
    set_ready(p, it->results, begin + it->latency);
    set_ready(p, it->updated, begin);
    int has_room = p->dual_issue && !is_second && !(it->traits & SINGLE_ISSUE);
    p->second_slot = has_room ? begin + it->cycles : 0;
    return begin + it->cycles;
}

#endif

/* Runs a model on the AN547 harness under a fast SysTick, with unaligned accesses trapped.
 * Link with --wrap=model_run. */
#include <stdint.h>

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define SYST_CSR REGISTER(0xE000E010)
#define SYST_RVR REGISTER(0xE000E014)
#define SYST_CVR REGISTER(0xE000E018)
#define VTOR REGISTER(0xE000ED08)
#define CCR REGISTER(0xE000ED14)

enum { UNALIGN_TRP = 1 << 3, TICKING = 7, HARD_FAULT = 3, SYSTICK = 15 };
enum { FEWEST_TICKS = 100, TOO_FEW_TICKS = 99, SPOILED_WORDS = 16 };

/* Outside the model's RAM, where the harness allows no write. */
__attribute__((section(".bss.capsc_harness_ticks"))) static volatile uint32_t ticks;

void capsc_harness_fault(void);
int __real_model_run(void);

/* Spoils all that a handler may: the stack below the saved frame, and the registers in it. */
static void tick(void) {
    volatile uint32_t *frame;
    __asm__ volatile("mrs %0, psp" : "=r"(frame));
    for (int n = 1; n <= SPOILED_WORDS; n++) {
        frame[-n] = ~ticks;
    }
#if defined(__ARM_FEATURE_MVE)
    __asm__ volatile("vmov.i8 q0, #85; vmov.i8 q3, #85; vpnot" : : : "q0", "q3");
#endif
    /* An instruction takes about 4 counts. The period varies, so as to land on every one. */
    SYST_RVR = 40 + ticks++ * 29 % 257;
    SYST_CVR = 0;
    REGISTER(0xE000ED04) = 1 << 25; /* ICSR: forget a tick that came during this handler */
}

__attribute__((aligned(512))) static void (*const vectors[])(void) = {
    [HARD_FAULT] = capsc_harness_fault, [SYSTICK] = tick};

int __wrap_model_run(void) {
    ticks = 0;
    VTOR = (uintptr_t)vectors;
    CCR |= UNALIGN_TRP;
    SYST_RVR = 100;
    SYST_CVR = 0;
    SYST_CSR = TICKING;
    __asm__ volatile("dsb; isb" : : : "memory");
    const int status = __real_model_run();
    SYST_CSR = 0;
    CCR &= ~(uint32_t)UNALIGN_TRP;
    return ticks < FEWEST_TICKS ? TOO_FEW_TICKS : status;
}

/* Starts a self-test on a bare Cortex-M7, and counts the instructions and the stack that each solve takes.
 *
 * The linker puts the wrapper in place of the function that SOLVE names. QEMU prints through semihosting, and with
 * `-icount shift=0` its clock runs at an instruction for each nanosecond.
 */

#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#define JOINED(a, b) a##b
#define PREFIXED(a, b) JOINED(a, b)

enum { INSTRUCTIONS_PER_TICK = 40, TICKS = 0xFFFFFF, WATCHED_WORDS = 2048, UNTOUCHED = 0x5A5A5A5A };

extern char data_start[], data_end[], data_source[], bss_start[], end[], stack_top[];
int main(void);
void initialise_monitor_handles(void);
int PREFIXED(__real_, SOLVE)(void *work, const double *p, void *result);

static volatile uint32_t *const SYSTICK = (uint32_t *)0xE000E010; /* control, reload, and the present count */
static volatile uint32_t *const COPROCESSORS = (uint32_t *)0xE000ED88;

int PREFIXED(__wrap_, SOLVE)(void *work, const double *p, void *result) {
    volatile uint32_t *top;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (int k = 1; k <= WATCHED_WORDS; k++) top[-k] = UNTOUCHED;
    const uint32_t before = SYSTICK[2];
    const int certified = PREFIXED(__real_, SOLVE)(work, p, result);
    const uint32_t ticks = (before - SYSTICK[2]) & TICKS;
    int used = WATCHED_WORDS;
    while (top[-used] == UNTOUCHED) used--;
    if (certified) printf("instructions %lu stack %d\n", (unsigned long)ticks * INSTRUCTIONS_PER_TICK, 4 * used);
    return certified;
}

static void reset(void) {
    *COPROCESSORS |= 0xF << 20; /* the floating-point unit */
    memcpy(data_start, data_source, (size_t)(data_end - data_start));
    memset(bss_start, 0, (size_t)(end - bss_start));
    SYSTICK[1] = TICKS;
    SYSTICK[0] = 5; /* on, at the processor's clock */
    initialise_monitor_handles();
    const int status = main();
    fflush(stdout);
    _exit(status);
}

static void fault(void) { _exit(99); }

__attribute__((section(".vectors"), used)) static const struct {
    char *stack;
    void (*handlers[3])(void);
} VECTORS = {stack_top, {reset, fault, fault}};

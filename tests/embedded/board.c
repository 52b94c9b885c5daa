/* Start a bare Cortex-M, run the self-test, and tell the emulator how much stack it took and whether it passed. */

#include <stdint.h>

#include "headbox.h"

#define PAINT 0xA5C3F00Fu

extern uint32_t data_image[], data_start[], data_end[], bss_start[], bss_end[], stack_top[];
int headbox_self_test(headbox_state *state);
void reset(void);

static headbox_state state;

static void ask_host(uint32_t request, uintptr_t argument) /* by semihosting */
{
    __asm__ volatile("mov r0, %0\n mov r1, %1\n bkpt 0xAB" : : "r"(request), "r"(argument) : "r0", "r1", "memory");
}

static void print(const char *label, uint32_t number)
{
    char digits[12], *first = &digits[10];
    digits[10] = '\n';
    digits[11] = 0;
    do {
        *--first = (char)('0' + number % 10);
    } while (number /= 10);
    ask_host(0x04, (uintptr_t)label);
    ask_host(0x04, (uintptr_t)first);
}

static void stop(int failed)
{
    ask_host(0x18, failed ? 0x20023 : 0x20026);
}

static void fault(void)
{
    print("fault ", 1);
    stop(1);
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {reset, fault, fault}};

void reset(void)
{
    volatile uint32_t *word, *here;
    *(volatile uint32_t *)0xE000ED88 |= 0xFu << 20; /* switch the floating-point unit on */
    __asm__ volatile("dsb\n isb\n mov %0, sp" : "=r"(here) : : "memory");
    for (word = data_start; word < data_end; ++word) {
        *word = data_image[word - data_start];
    }
    for (word = bss_start; word < here; ++word) {
        *word = word < bss_end ? 0 : PAINT;
    }
    int sample = headbox_self_test(&state);
    for (word = bss_end; *word == PAINT; ++word) {
    }
    print("stack ", (uint32_t)(4 * (stack_top - word)));
    print("failed_at ", (uint32_t)sample);
    stop(sample);
}

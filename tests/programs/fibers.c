// Fibers that use one account. The argument names a scene. With -DOWN_SWITCH they switch stacks by
// hand, in code with no unwind table, and otherwise through swapcontext.
#include "cell.h"
#include <ucontext.h>

struct fiber {
    ucontext_t context, caller;
    void *stack_pointer, *caller_stack_pointer;
    void (*work)(void);
    void *stack[2048] __attribute__((aligned(16)));
};

static struct cell account = CELL;
static struct fiber fibers[2], *running;
static int pauses_inside;

#ifdef OWN_SWITCH
__asm__(".text\n"
        "switch_stack: push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15\n"
        "  mov %rsp, (%rdi); mov %rsi, %rsp\n"
        "  pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp; ret\n");
void switch_stack(void **save, void *restore);
#define SWITCH_IN(own) switch_stack(&own->caller_stack_pointer, own->stack_pointer)
#define SWITCH_OUT(own) switch_stack(&own->stack_pointer, own->caller_stack_pointer)
#else
#define SWITCH_IN(own) swapcontext(&own->caller, &own->context)
#define SWITCH_OUT(own) swapcontext(&own->context, &own->caller)
#endif

API void fiber_resume(struct fiber *fiber) {
    running = fiber;
    SWITCH_IN(fiber);
    running = NULL;
}

API void fiber_free(struct fiber *fiber) { fiber->work = NULL; }

static void pause_fiber(void) { SWITCH_OUT(running); }

static void fiber_main(void) {
    running->work();
    pause_fiber();
}

static struct fiber *start(int index, void (*work)(void)) {
    struct fiber *fiber = &fibers[index];
    fiber->work = work;
    fiber->stack[2046] = (void *)fiber_main;
    fiber->stack_pointer = &fiber->stack[2040];
#ifndef OWN_SWITCH
    getcontext(&fiber->context);
    fiber->context.uc_stack = (stack_t){.ss_sp = fiber->stack, .ss_size = sizeof fiber->stack};
    makecontext(&fiber->context, fiber_main, 0);
#endif
    return fiber;
}

API int get_balance(struct cell *cell) {
    int balance = load(cell);
    if (pauses_inside)
        pause_fiber();
    return balance;
}

API void set_balance(struct cell *cell, int balance) { store(cell, balance); }

static void look(void) { expect(get_balance(&account) >= 0); }

static void reset(void) { set_balance(&account, 7); }

static void deposit(void) {
    int balance = get_balance(&account);
    if (!pauses_inside)
        pause_fiber();
    set_balance(&account, balance + 1);
}

static void *resume_there(void *fiber) {
    fiber_resume(fiber);
    return NULL;
}

static void resume_on_another_thread(struct fiber *fiber) {
    pthread_t thread;
    pthread_create(&thread, NULL, resume_there, fiber);
    pthread_join(thread, NULL);
}

int main(int count, char **arguments) {
    const char *scene = count > 1 ? arguments[1] : "";
    pause_for_monitor();
    if (strcmp(scene, "unrelated") == 0) {
        // Correct: the fiber that looks and the one that resets share only a thread and an address.
        fiber_resume(start(0, look));
        fiber_free(&fibers[0]);
        resume_on_another_thread(start(1, reset));
        fiber_resume(start(0, reset));
        fiber_resume(start(1, deposit));
        fiber_resume(&fibers[1]);
        return 0;
    }
    pauses_inside = strcmp(scene, "inside") == 0;
    fiber_resume(start(0, deposit));
    if (!IS_FIXED)
        fiber_resume(start(1, reset));
    if (strcmp(scene, "moving") == 0)
        resume_on_another_thread(&fibers[0]);
    else
        fiber_resume(&fibers[0]);
    if (IS_FIXED)
        fiber_resume(start(1, reset));
    return 0;
}

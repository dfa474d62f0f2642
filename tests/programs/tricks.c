// Plain C that a uretprobe would still harm, with little or nothing in its imports to say so.
#include "cell.h"
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <signal.h>
#include <stddef.h>
#include <sys/prctl.h>

static struct cell account = CELL;

#ifdef FIBERS
// A home-made context switch.
__asm__(".text\n"
        "switch_stack: push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15\n"
        "  mov %rsp, (%rdi); mov %rsi, %rsp\n"
        "  pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp; ret\n");
void switch_stack(void **save, void *restore);
static void *own_stack, *fiber_stack;
static int yields;
#endif

static void *last_caller;

#ifdef WALKER
API void *callers_caller(void) { return (*(void ***)__builtin_frame_address(0))[1]; }
#endif

#ifdef ALTERNATE_STACK
static int is_interrupted;
#endif

API int get_balance(struct cell *account) {
#ifdef FIBERS
    if (yields-- == 2)
        switch_stack(&fiber_stack, own_stack);
    else if (yields == 0)
        switch_stack(&own_stack, fiber_stack);
#endif
#ifdef CALLER
    last_caller = __builtin_return_address(0);
#endif
#ifdef WALKER
    last_caller = callers_caller();
#endif
#ifdef ALTERNATE_STACK
    if (is_interrupted++ == 0)
        raise(SIGUSR1);
#endif
    return load(account);
}

API void set_balance(struct cell *account, int balance) { store(account, balance); }

#ifdef FIBERS
static void fiber(void) {
    get_balance(&account);
    switch_stack(&fiber_stack, own_stack);
}

// The two calls return in the order in which they began.
static void cross_calls(void) {
    static void *stack[8192] __attribute__((aligned(16)));
    stack[8190] = (void *)fiber;
    yields = 2;
    switch_stack(&own_stack, &stack[8184]);
    get_balance(&account);
}
#endif

#ifdef ALTERNATE_STACK
static char *main_stack;
static void handler(int number) { expect(get_balance(&account) != number); }

// The handler's call is then above the one that it interrupts.
static void handle_on_main_stack(void) {
    sigaltstack(&(stack_t){.ss_sp = main_stack, .ss_size = 1 << 16}, NULL);
    sigaction(SIGUSR1, &(struct sigaction){.sa_handler = handler, .sa_flags = SA_ONSTACK}, NULL);
    get_balance(&account);
}
#endif

// With their addresses taken, they would get uretprobes.
void *const exported[] = {get_balance, set_balance};

// Kills the process at the system call by which a uretprobe returns.
static void forbid_uretprobes(void) {
    enum { SYS_URETPROBE = 335 };
    struct sock_filter filter[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_URETPROBE, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog program = {sizeof filter / sizeof *filter, filter};
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) || prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program))
        abort();
}

static void deposit(void) {
    HOLD();
#ifdef FIBERS
    cross_calls();
#endif
#ifdef ALTERNATE_STACK
    handle_on_main_stack();
#endif
    int balance = get_balance(&account);
    let_spoiler_in();
    set_balance(&account, balance + 10);
    LET_GO();
    printf("called from deposit+%td\n", last_caller ? (char *)last_caller - (char *)deposit : 0);
}

static void close_account(void) {
    HOLD();
    set_balance(&account, -1);
    LET_GO();
}

int main(int count, char **arguments) {
#ifdef ALTERNATE_STACK
    char room[1 << 16];
    main_stack = room;
#endif
    if (count > 1 && strcmp(arguments[1], "seccomp") == 0)
        forbid_uretprobes();
    return perform(deposit, close_account);
}

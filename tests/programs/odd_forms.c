// The usual bug, in code whose entry and return site are instructions that no probe may displace.
#include "harness.h"

static int account = 42;

#ifdef UNWINDS
#include <execinfo.h>
// With this imported, exits are not seen by uretprobes.
int (*volatile unwinder)(void **, int) = backtrace;
#endif

int read_balance(int *account);

// The kernel takes an `xchg` of rax with r8 for a nop, so a probe on any of these loses the value.
__asm__(".text\n"
        ".globl get_balance, read_balance\n"
        ".type get_balance, @function\n"
        "get_balance:\n"
        "  .cfi_startproc\n"
        "  xchg %rax, %r8\n"
        "  mov %rdi, %rax\n"
        "  xchg %rax, %r8\n"
        "  mov (%r8), %eax\n"
        "  ret\n"
        "  .cfi_endproc\n"
        ".size get_balance, . - get_balance\n"
        ".type read_balance, @function\n"
        "read_balance:\n"
        "  .cfi_startproc\n"
        "  push %rbx\n"
        "  .cfi_adjust_cfa_offset 8\n"
        "  call get_balance\n"
        "  xchg %eax, %r8d\n"
        "  mov %r8d, %eax\n"
        "  pop %rbx\n"
        "  .cfi_adjust_cfa_offset -8\n"
        "  ret\n"
        "  .cfi_endproc\n"
        ".size read_balance, . - read_balance\n");

API void set_balance(int *account, int balance) { __atomic_store_n(account, balance, __ATOMIC_RELAXED); }

static void rewrite(void) {
    HOLD();
    int balance = read_balance(&account);
    printf("read %d\n", balance);
    let_spoiler_in();
    set_balance(&account, balance);
    LET_GO();
}

static void close_account(void) {
    HOLD();
    set_balance(&account, -1);
    LET_GO();
}

int main(void) { return perform(rewrite, close_account); }

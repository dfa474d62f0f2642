// Makes its own code writable, as programs that patch themselves do. The kernel accepts probes on
// such code, and places no breakpoint.
#include "harness.h"
#include <stdint.h>
#include <sys/mman.h>

API int get_balance(int *account) { return *account; }
API void set_balance(int *account, int balance) { *account = balance; }

int main(void) {
    int account = 0;
    void *page = (void *)((uintptr_t)get_balance & -4096);
    if (mprotect(page, 4096, PROT_READ | PROT_WRITE | PROT_EXEC))
        return 1;
    pause_for_monitor();
    set_balance(&account, get_balance(&account));
    return 0;
}

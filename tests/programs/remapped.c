// Maps a later page of its own code again, at a lower address, as V8 does with its builtins. Then
// it has the usual bug.
#include "cell.h"
#include <fcntl.h>
#include <link.h>
#include <sys/mman.h>

extern const ElfW(Ehdr) __ehdr_start;
extern const char builtins[];
asm(".text\n.balign 4096\n.skip 4096, 0xcc\nbuiltins: .skip 4096, 0xcc");

static struct cell account = CELL;
API int get_balance(struct cell *account) { return load(account); }
API void set_balance(struct cell *account, int balance) { store(account, balance); }

static void deposit(void) {
    HOLD();
    int balance = get_balance(&account); // first
    let_spoiler_in();
    set_balance(&account, balance + 10); // last
    LET_GO();
    expect(balance == 0);
}

static void close_account(void) {
    HOLD();
    set_balance(&account, -1); // spoiler
    LET_GO();
    expect(current(&play.started));
}

int main(void) {
    int file = open("/proc/self/exe", O_RDONLY), flags = MAP_PRIVATE | MAP_FIXED_NOREPLACE;
    off_t offset = builtins - (const char *)&__ehdr_start;
    if (mmap((void *)0x10000000, 4096, PROT_READ | PROT_EXEC, flags, file, offset) == MAP_FAILED)
        return 1;
    return perform(deposit, close_account);
}

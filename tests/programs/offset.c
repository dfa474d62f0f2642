// Two threads seek and read on one descriptor. The build flags decide which symbols that calls.
#include "harness.h"
#include <fcntl.h>

static int file;
// The compiler cannot tell that it fits, so a fortified build checks it.
static volatile size_t length = 1;

static void read_first_byte(void) {
    char byte[1];
    HOLD();
    lseek(file, 0, SEEK_SET); // first
    let_spoiler_in();
    expect(read(file, byte, length) == 1 && byte[0] == 0x7f); // last
    LET_GO();
}

static void skip_ahead(void) {
    HOLD();
    expect(lseek(file, 1, SEEK_SET) == 1); // spoiler
    LET_GO();
}

int main(void) {
    file = open("/proc/self/exe", O_RDONLY);
    return perform(read_first_byte, skip_ahead);
}

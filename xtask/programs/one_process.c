// Preloaded into bpftrace, so that its uprobes go into the process ONLY_PID and no other. Some
// versions apply `-p` to USDT probes alone.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdint.h>
#include <stdlib.h>

typedef int attach(int, int, const char *, const char *, uint64_t, int, uint32_t);

int bpf_attach_uprobe(int program, int kind, const char *name, const char *path, uint64_t offset, int pid, uint32_t counter) {
    attach *real = (attach *)dlsym(RTLD_NEXT, "bpf_attach_uprobe");
    pid = atoi(getenv("ONLY_PID"));
    return real(program, kind, name, path, offset, pid, counter);
}

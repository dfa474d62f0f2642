// Times single calls. Each line of input is a function, a number of calls and a number of threads;
// the answer is nanoseconds for each call.
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <time.h>

// In assembly, so that the first instructions do not depend on the compiler.
#define FUNCTION(name, body)                                                                       \
    long name(long);                                                                               \
    __asm__(".text; .globl " #name "; .type " #name ", @function; " #name ": .cfi_startproc;" body \
            "; ret; .cfi_endproc; .size " #name ", . - " #name)
FUNCTION(stepped, "mov %rdi, %rax; test %rdi, %rdi; js 1f; inc %rax; 1:");
FUNCTION(emulated, "push %rbx; .cfi_adjust_cfa_offset 8; lea 1(%rdi), %rax; pop %rbx; .cfi_adjust_cfa_offset -8");
FUNCTION(unused, "nop");

// With their addresses taken, not all their callers can be known, so they get uretprobes.
#ifdef BY_POINTER
long (*pointers[])(long) = {stepped, emulated};
#endif

static char name[16];
static long calls;

static void *call(void *key) {
    long count = calls;
    if (strcmp(name, "stepped") == 0)
        while (count-- && stepped((long)key) != 0) {}
    else
        while (count-- && emulated((long)key) != 0) {}
    return NULL;
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1e9 + time.tv_nsec;
}

int main(void) {
    int threads;
    setvbuf(stdout, NULL, _IOLBF, 0);
    puts("ready");
    while (scanf("%15s %ld %d", name, &calls, &threads) == 3) {
        pthread_t second;
        double start = now();
        if (threads > 1)
            pthread_create(&second, NULL, call, (void *)2);
        call((void *)1);
        if (threads > 1)
            pthread_join(second, NULL);
        printf("%f\n", (now() - start) / calls);
    }
    return 0;
}

// An audit library that holds the loader up for 3 s before it maps the program's libraries, as a
// busy machine or a slow disk can. It has no C library, which would be mapped a second time.
#include <sys/syscall.h>
#include <time.h>

unsigned la_version(unsigned version) {
    struct timespec left = {.tv_sec = 3};
    long result;
    do
        __asm__ volatile("syscall" : "=a"(result) : "a"(SYS_nanosleep), "D"(&left), "S"(&left) : "rcx", "r11", "memory");
    while (result != 0);
    return version;
}

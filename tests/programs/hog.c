// Keeps one core busy until its input ends.
#include <pthread.h>
#include <unistd.h>

static void *spin(void *unused) {
    for (;;)
        __asm__ volatile("");
    return unused;
}

int main(void) {
    pthread_t thread;
    char byte;
    pthread_create(&thread, NULL, spin, NULL);
    return read(0, &byte, 1) < 0;
}

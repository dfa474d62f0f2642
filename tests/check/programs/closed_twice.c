// No descriptor is shared, but a second close can hit the one that the other thread has just got.
#include <fcntl.h>
#include <pthread.h>
#include <unistd.h>

static volatile int rounds = 100, written;

static void *closer(void *unused) {
    for (int round = 0; round < rounds; round++) {
        int descriptor = open("/dev/null", O_RDONLY);
        close(descriptor);
#ifndef FIXED
        close(descriptor);
#endif
    }
    return unused;
}

int main(void) {
    pthread_t other;
    pthread_create(&other, NULL, closer, NULL);
    int descriptor = open("/dev/null", O_WRONLY);
    written = write(descriptor, "x", 1); // bug: mine
    close(descriptor);
    return pthread_join(other, NULL);
}

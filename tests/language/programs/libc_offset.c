// Two threads seek and read on one descriptor. With -DFIXED each opens the file for itself.
#include <fcntl.h>
#include <pthread.h>
#include <unistd.h>

static int shared;

static void *read_second_byte(void *path) {
#ifdef FIXED
    int fd = open(path, O_RDONLY);
#else
    int fd = shared;
#endif
    char byte;
    lseek(fd, 1, SEEK_SET);
    ssize_t count = read(fd, &byte, 1);
#ifdef FIXED
    close(fd);
#endif
    return count == 1 ? path : NULL;
}

int main(int, char **argv) {
    pthread_t other;
    shared = open(argv[0], O_RDONLY);
    pthread_create(&other, NULL, read_second_byte, argv[0]);
    read_second_byte(argv[0]);
    pthread_join(other, NULL);
    return close(shared);
}

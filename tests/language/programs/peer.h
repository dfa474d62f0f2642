// A server inside the test's own process, on loopback, with a thread for each connection.
#include <arpa/inet.h>
#include <stdint.h>
#include <unistd.h>

static int listener;
static void (*serve_connection)(int);

static inline int receive_all(int socket, void *bytes, size_t count) {
    return count == 0 || recv(socket, bytes, count, MSG_WAITALL) == (ssize_t)count;
}

static inline void send_all(int socket, const void *bytes, size_t count) {
    CHECK(send(socket, bytes, count, MSG_NOSIGNAL) == (ssize_t)count);
}

static void *connection_thread(void *socket) {
    serve_connection((intptr_t)socket);
    return NULL;
}

static void *accepting_thread(void *) {
    for (pthread_t thread;;) {
        intptr_t socket = accept(listener, NULL, NULL);
        CHECK(socket >= 0 && pthread_create(&thread, NULL, connection_thread, (void *)socket) == 0);
    }
}

// Returns the port.
static int start_peer(void (*serve)(int)) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    socklen_t length = sizeof address;
    pthread_t thread;
    serve_connection = serve;
    listener = socket(AF_INET, SOCK_STREAM, 0);
    CHECK(bind(listener, (struct sockaddr *)&address, length) == 0 && listen(listener, 8) == 0);
    CHECK(getsockname(listener, (struct sockaddr *)&address, &length) == 0);
    CHECK(pthread_create(&thread, NULL, accepting_thread, NULL) == 0);
    return ntohs(address.sin_port);
}

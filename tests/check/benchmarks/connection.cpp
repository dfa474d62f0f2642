// A chat client sends on a socket that has just closed, and counts a message after the close.
#include <mutex>
#include <thread>

#include "bench.h"

class Socket {
    std::mutex lock;
    bool open = true;
    int sent = 0;

public:
    API bool isOpen() { std::lock_guard guard(lock); return open; }
    API void send(const char *text) { std::lock_guard guard(lock); sent += puts(text) > 0; }
    API void close() { std::lock_guard guard(lock); open = false; }
    API void resetCounter() { std::lock_guard guard(lock); sent = 0; }
};

struct Connection {
    Socket socket;
    std::recursive_mutex state;

    bool isConnected() { std::lock_guard guard(state); return socket.isOpen(); }

    void trySend(const char *text) {
        FIX(std::lock_guard guard(state));
        if (isConnected())
            socket.send(text); // bug: send
    }

    void disconnect() {
        FIX(std::lock_guard guard(state));
        socket.close();
        socket.resetCounter(); // bug: disconnect
    }
};

static Connection connection;

int main() {
    std::thread sender([] { connection.trySend("hello"); });
    std::thread closer(&Connection::disconnect, &connection);
    sender.join();
    closer.join();
}

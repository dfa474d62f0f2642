// A web server's store is shut down between the check that it is open and a lookup in it.
#include <mutex>
#include <thread>

#include "bench.h"

class StoreManager {
    std::mutex lock;
    int *entries = new int[8]();

public:
    API bool isClosed() { std::lock_guard guard(lock); return !entries; }
    API int lookup(int key) { std::lock_guard guard(lock); return entries[key]; }
    API void shutdown() { std::lock_guard guard(lock); delete[] entries; entries = nullptr; }
};

static std::mutex lifecycle;

static void load(StoreManager *manager) {
    FIX(std::unique_lock guard(lifecycle));
    if (manager->isClosed())
        return;
    printf("%d\n", manager->lookup(3)); // bug: load
}

int main() {
    auto *manager = new StoreManager;
    std::thread loader(load, manager);
    {
        std::unique_lock guard(lifecycle);
        manager->shutdown();
    }
    loader.join();
}

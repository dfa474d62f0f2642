// A swap between the two halves of a reset leaves one coordinate set.
#include <mutex>
#include <thread>
#include <utility>

#include "bench.h"

class Coord {
    std::mutex lock;
    int x = 1, y = 2;

public:
    API void resetX() { std::lock_guard guard(lock); x = 0; }
    API void resetY() { std::lock_guard guard(lock); y = 0; }
    API void swap() { std::lock_guard guard(lock); std::swap(x, y); }
};

int main() {
    Coord coord;
    [[maybe_unused]] std::mutex whole;
    std::thread resetter([&] {
        FIX(std::lock_guard guard(whole));
        coord.resetX();
        coord.resetY(); // bug: reset
    });
    std::thread swapper([&] {
        FIX(std::lock_guard guard(whole));
        coord.swap();
    });
    resetter.join();
    swapper.join();
}

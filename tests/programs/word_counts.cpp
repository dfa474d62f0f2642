// Two threads add to one std::map. The call that the contract names is deep in the library's headers.
#include <map>
#include <mutex>
#include <string>
#include <thread>

#include "harness.h"

static std::map<std::string, int> counts;
static std::mutex counts_lock;
static int counted;

static void count_word(const std::string &word) {
    std::unique_lock<std::mutex> hold(counts_lock, std::defer_lock);
    if (IS_FIXED)
        hold.lock();
    counts[word]++; // inserts
}

int main() {
    std::thread other([] {
        await_count(&counted, 1);
        count_word("pear");
    });
    count_word("apple");
    bump(&counted);
    other.join();
}

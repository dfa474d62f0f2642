// Two threads insert into one map by `operator[]`, which the optimiser inlines.
#include <map>
#include <mutex>
#include <string>
#include <thread>

#ifndef KEEP
#define KEEP
#endif

static std::map<std::string, int> stock;
static std::mutex guard;

__attribute__((noinline)) void audit(int *count) { asm volatile("" : : "r"(count) : "memory"); }

KEEP static void restock(int *count) {
    audit(count);
    ++*count;
}

static void receive(const std::string &item) {
    std::lock_guard<std::mutex> held(guard);
    restock(&stock[item]);
}

int main() {
    std::thread other([] { receive("pears"); });
    receive("plums");
    other.join();
}

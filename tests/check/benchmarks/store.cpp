// Two clerks see the last order, and both take it.
#include <mutex>
#include <thread>
#include <vector>

#include "bench.h"

class Store {
    std::mutex lock;
    std::vector<int> orders{1, 2, 3};

public:
    API bool hasOrders() { std::lock_guard guard(lock); return !orders.empty(); }
    API int takeOrder() {
        std::lock_guard guard(lock);
        int order = orders.back();
        orders.pop_back();
        return order;
    }
};

struct Shop {
    Store store;
    std::mutex counter;

    bool serve() {
        FIX(std::scoped_lock guard(counter));
        if (!store.hasOrders())
            return false;
        printf("%d\n", store.takeOrder()); // bug: serve
        return true;
    }
};

int main(int count, char **) {
    Shop shop;
    std::vector<std::thread> clerks;
    for (int i = 0; i <= count; i++)
        clerks.emplace_back([&shop] { while (shop.serve()) {} });
    for (auto &clerk : clerks)
        clerk.join();
}

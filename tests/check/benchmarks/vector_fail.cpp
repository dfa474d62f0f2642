// Two threads both find an element missing, and both add it.
#include <algorithm>
#include <mutex>
#include <thread>
#include <vector>

#include "bench.h"

template <typename Element> class Vector {
    std::mutex lock;
    std::vector<Element> elements;

public:
    API bool contains(Element element) {
        std::lock_guard guard(lock);
        return std::count(elements.begin(), elements.end(), element);
    }
    API void add(Element element) { std::lock_guard guard(lock); elements.push_back(element); }
    API size_t size() { std::lock_guard guard(lock); return elements.size(); }
    API Element at(size_t index) { std::lock_guard guard(lock); return elements[index]; }
};

static Vector<int> set;
FIX(static std::mutex insertion;)

static void fill() {
    for (int element = 0; element < 100; element++) {
        FIX(std::lock_guard guard(insertion));
        if (!set.contains(element))
            set.add(element); // bug: add_once
    }
}

int main() {
    std::thread one(fill), other(fill);
    one.join();
    other.join();
    size_t size = set.size();
    printf("%d\n", set.at(size - 1));
}

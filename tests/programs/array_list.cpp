// The four ArrayList clauses. Each target relies on something that a removal makes untrue.
#include "harness.h"
#include <algorithm>
#include <mutex>
#include <vector>

namespace shop {
class List {
    std::mutex lock;
    std::vector<int> items;
    using Guard = std::lock_guard<std::mutex>;

  public:
    API void add(int item) {
        Guard guard(lock);
        items.push_back(item);
    }
    API bool contains(int item) { return indexOf(item) >= 0; }
    API int indexOf(int item) {
        Guard guard(lock);
        auto found = std::find(items.begin(), items.end(), item);
        return found == items.end() ? -1 : int(found - items.begin());
    }
    API int size() {
        Guard guard(lock);
        return int(items.size());
    }
    API int get(int index) {
        Guard guard(lock);
        return size_t(index) < items.size() ? items[index] : -1;
    }
    API bool set(int index, int item) {
        Guard guard(lock);
        return size_t(index) < items.size() && (items[index] = item, true);
    }
    API void remove(int index) {
        Guard guard(lock);
        items.erase(items.begin() + index);
    }
};
} // namespace shop

static shop::List list;

#ifndef CLAUSE
#define CLAUSE 1
#endif

static void use_item() {
    HOLD();
    list.add(7);
#if CLAUSE == 1
    bool is_there = list.contains(7);
    let_spoiler_in();
    expect(is_there && list.indexOf(7) >= 0);
#elif CLAUSE == 2
    int index = list.indexOf(7);
    let_spoiler_in();
    expect(list.set(index, 8));
#elif CLAUSE == 3
    int size = list.size();
    let_spoiler_in();
    expect(list.get(size - 1) == 7);
#else
    let_spoiler_in();
    expect(list.indexOf(7) >= 0);
#endif
    LET_GO();
}

static void remove_first() {
    HOLD();
    list.remove(0);
    LET_GO();
}

int main() { return perform(use_item, remove_first); }

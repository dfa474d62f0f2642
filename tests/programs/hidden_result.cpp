// Functions that take the address of their result first, to be watched without debug information.
#include "harness.h"
#include <string>

struct Record { long key, words[4]; };

static volatile long effect, seven = 7;

struct Store {
    long last;
    // The symbol has an ABI tag.
    API std::string name(long key) { return std::string(size_t(key + last % 2), 'x'); }
    // The code reads one more register than the symbol has parameters.
    API Record find(long key) { return {key, {last, effect}}; }
    // The symbol holds the return type.
    template <class T> API std::basic_string<T> spell(long key) const { return std::basic_string<T>(size_t(key + last % 2), 'x'); }
    API void put(long key) { last = key; }
};

extern "C" {
// These two look alike: each fills what its first register points to, and returns that address.
API Record plain(Store *store, long key) { return {key, {store->last, effect}}; }
API Store *reset(Store *store, long key) { store->last = key + 1; return store; }
}

static Store store;

static void target() {
    HOLD();
    effect = long(store.name(seven).size() + store.spell<char>(seven).size());
    effect = store.find(seven).words[0] + plain(&store, seven).words[0];
    effect = reset(&store, seven)->last;
    let_spoiler_in();
    store.put(seven);
    LET_GO();
}

static void spoiler() {
    HOLD();
    store.put(seven);
    LET_GO();
}

int main() { return perform(target, spoiler); }

// Overloads, templates, and every way of passing a key. The spoiler first uses another key.
#include "harness.h"
#include <string>
#include <sys/mman.h>

struct Request {
    long serial;
    unsigned short port;
    const char **path;
};

namespace shop {
template <class T> struct Store {
    T last;
    API bool has(T key) { return last == key; }
    API void put(T key) { last = key; }
};

struct Index {
    // The result's address is a hidden first argument.
    API std::string find(const std::string &key) const { return key + " was found, at some length"; }
    API int find(int number) const { return number; }
    API void erase(std::string key) { expect(!key.empty()); }
};
} // namespace shop

// An effect, so that calls whose results are unused are still made.
static volatile long effect;

extern "C" {
API long on_stack(long a, double x, long b, long c, long d, long e, long f, short key) { return effect = a + long(x) + b + c + d + e + f + key; }
API int behind(const Request *request) { return effect = request->port; }
API int counted(const char *bytes, size_t length, int flags) { return effect = bytes[length - 1] + flags; }
API int named(const char *name) { return effect = name != nullptr; }
}

static shop::Store<char> letters;
static shop::Store<long> numbers;
static shop::Index catalogue;

// A page of its own that nothing touches, so that it is not resident.
alignas(1 << 17) static const char far_away[1 << 17] = "cold key";

static void use_all(int key, bool is_first) {
    std::string text = key == 1 ? "a key too long for the inline buffer" : "another";
    const char *path = text.c_str();
    Request request{is_first, static_cast<unsigned short>(key), &path};
    on_stack(is_first, 1.5, 2, 3, 4, 5, 6, static_cast<short>(-key));
    behind(&request);
    counted(is_first ? "k1 then this" : key == 1 ? "k1 then that" : "k2", 2, is_first);
    named(key == 1 ? far_away : "warm key");
    if (is_first) {
        letters.has(static_cast<char>(key));
        numbers.has(key);
        catalogue.find(text);
    } else {
        letters.put(static_cast<char>(key));
        numbers.put(key);
        catalogue.erase(text);
    }
}

static void target() {
    madvise(const_cast<char *>(far_away), sizeof far_away, MADV_DONTNEED);
    catalogue.find(1);
    use_all(1, true);
    bump(&play.invited);
    await_count(&play.finished, play.invited);
    use_all(1, false);
}

// The fixed twin never touches the target's key.
static void spoiler() {
    use_all(2, false);
    if (!IS_FIXED)
        use_all(1, false);
}

int main() { return perform(target, spoiler); }

// A key that comes after an argument, or a result, whose place takes some working out.
#include "harness.h"
#include <emmintrin.h>
#include <new>

struct Pair { long first, second; };
struct __attribute__((packed)) Packed { char tag; long value; };
// Clang describes a class only beside its constructor, and this one has none anywhere.
struct Declared { long first, second; Declared(long); };

static volatile long effect;
extern "C" {
API void pair(Pair pair, long key) { effect = pair.first + pair.second + key; }
API void packed(Packed packed, long key) { effect = packed.value + key; }
API Packed packing(long value, long key) { return {1, effect = value + key}; }
API void method(void (Pair::*method)(), long key) { effect = (method != nullptr) + key; }
API void vector(__m128i vector, long key) { effect = _mm_cvtsi128_si64(vector) + key; }
API void declared(Declared declared, long key) { effect = declared.first + declared.second + key; }
}

static volatile long zero;

static void use_all(long key) {
    long words[2] = {zero, zero};
    pair({zero, zero}, key);
    packed({1, zero}, key);
    packing(zero, key);
    method(nullptr, key);
    vector(_mm_set1_epi64x(zero), key);
    declared(*std::launder(reinterpret_cast<Declared *>(words)), key);
}

static void target() {
    use_all(7 + zero);
    bump(&play.invited);
    await_count(&play.finished, play.invited);
}

static void spoiler() { use_all((IS_FIXED ? 8 : 7) + zero); }

int main() { return perform(target, spoiler); }

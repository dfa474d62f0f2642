// A library whose objects come from its callers, so that only a call's form says what it reaches.
#include <mutex>

#include "../benchmarks/bench.h"

struct Store {
    virtual long get() = 0;
    virtual void set(long) = 0;
    virtual void twice();
};
struct Memory : Store {
    long value = 0;
    long get() override;
    void set(long next) override;
};
API long Memory::get() { return value; }
API void Memory::set(long next) { value = next; }

// Its methods have the same slots as those of a store.
struct Dial {
    virtual long read();
    virtual void turn(long);
};
API long Dial::read() { return 1; }
API void Dial::turn(long) {}

FIX(static std::mutex outer;)

void Store::twice() {
    FIX(std::lock_guard<std::mutex> held(outer));
    set(2 * get()); // bug: update
}

void increment(Store &store) {
    FIX(std::lock_guard<std::mutex> held(outer));
    store.set(store.get() + 1); // bug: update
}

void nudge(Dial &dial) { dial.turn(dial.read() + 1); }

#ifdef UNTYPED
// Nothing in the file says which of the two classes this is.
void untyped(void *object) {
    Dial *dial = static_cast<Dial *>(object);
    dial->turn(dial->read() + 2);
}
#endif

// A contract on virtual methods, whose callers are themselves reached through virtual calls.
#include <list>
#include <map>
#include <memory>
#include <mutex>
#include <thread>
#include <vector>

#include "../benchmarks/bench.h"

volatile int choice;
FIX(static std::mutex outer;)

struct Store {
    virtual ~Store() = default;
    virtual long get() = 0;
    virtual void set(long) = 0;
};
struct Memory : Store {
    volatile long value = 0;
    API long get() override { return value; }
    API void set(long next) override { value = next; }
};
struct Logged { virtual void log() { choice = 1; } };
struct Disk : Logged, Store {
    volatile long block = 0;
    API long get() override { return block + 1; }
    API void set(long next) override { block = next - 1; }
};

// Its methods have the same slots as those of a store.
struct Job {
    Store *store;
    API Job() : store(choice ? static_cast<Store *>(new Memory) : new Disk) {}
    virtual ~Job() = default;
    virtual void prepare() { choice = 2; }
    virtual void run() = 0;
};
#define JOB(Name) struct Name : Job { void run() override { store->set(store->get() + __LINE__); choice = 0; } }
JOB(Plain); // bug: update
JOB(Shared); // bug: update
JOB(InVector); // bug: update
JOB(InMap); // bug: update
JOB(InList); // bug: update
// Only the main thread runs this one, before the others start.
JOB(Early);

static Job *plain;
static std::shared_ptr<Job> shared;
static std::vector<std::unique_ptr<Job>> in_vector;
static std::map<int, Job *> in_map;
static std::list<Job *> in_list;

API void perform(Job &job) {
    job.prepare();
    job.run();
    choice = 0;
}

static void work() {
    FIX(std::lock_guard<std::mutex> held(outer));
    perform(*plain);
    shared->run();
    for (auto &job : in_vector)
        job->run();
    for (auto &[number, job] : in_map)
        job->run();
    for (Job *job : in_list)
        job->run();
}

int main() {
    Early early;
    perform(early);
    plain = new Plain;
    shared = std::make_shared<Shared>();
    in_vector.push_back(std::make_unique<InVector>());
    in_map[1] = new InMap;
    in_list.push_back(new InList);
    std::thread one(work), other(work);
    one.join();
    other.join();
}

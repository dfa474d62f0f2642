// Link Manager: an order violation. An executor sends its result before the manager has
// initialised the queue, and the result is lost.
#include "cell.h"
#include <semaphore.h>

static struct cell queue = CELL;
static sem_t is_ready, is_sent;

API void manager_start(struct cell *queue) { store(queue, -1); }
API void queue_init(struct cell *queue) { store(queue, 0); }
API void queue_send(struct cell *queue, int result) { store(queue, result); }
API int queue_receive(struct cell *queue) { return load(queue); }

static void manager(void) {
    manager_start(&queue); // first
    let_spoiler_in();
    queue_init(&queue); // last
    sem_post(&is_ready);
    sem_wait(&is_sent);
    expect(queue_receive(&queue) == 42);
}

static void executor(void) {
    if (IS_FIXED)
        sem_wait(&is_ready);
    queue_send(&queue, 42); // spoiler
    sem_post(&is_sent);
}

int main(void) {
    sem_init(&is_ready, 0, 0);
    sem_init(&is_sent, 0, 0);
    return perform(manager, executor);
}

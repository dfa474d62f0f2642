/* Appending reads the other buffer's length, and copies that much after it has shrunk. */
#define _GNU_SOURCE
#include "bench.h"

struct buffer { pthread_mutex_t lock; size_t length; char text[32]; };
#define BUFFER(text) { PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP, sizeof text - 1, text }
static struct buffer greeting = BUFFER("hello "), name = BUFFER("world");

API size_t buffer_length(struct buffer *buffer) { size_t length; LOCKED(&buffer->lock, length = buffer->length); return length; }
API void buffer_copy(struct buffer *buffer, char *to, size_t length) { LOCKED(&buffer->lock, memcpy(to, buffer->text, length)); }
API void buffer_truncate(struct buffer *buffer) { LOCKED(&buffer->lock, buffer->length = 0); }

/* The lock of `to` does not keep anyone away from `from`. */
static void append(struct buffer *to, struct buffer *from) {
    LOCK(&to->lock);
    FIX(LOCK(&from->lock));
    size_t length = buffer_length(from);
    buffer_copy(from, to->text + to->length, length); /* bug: append */
    FIX(UNLOCK(&from->lock));
    to->length += length;
    UNLOCK(&to->lock);
}

static void *appender(void *unused) { append(&greeting, &name); return unused; }
static void *eraser(void *unused) { buffer_truncate(&name); return unused; }

int main(void) { RUN_BOTH(appender, eraser, NULL); }

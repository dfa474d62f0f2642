// Two threads on one Redis context.
#include "library_scenes.h"

#include <hiredis/async.h>

#include "peer.h"

static redisContext *context;
static redisAsyncContext *asynchronous;
static int port;

// Each command is one digit, and gets that number back.
static void serve(int socket) {
    char command[sizeof "*1\r\n$1\r\n0\r\n" - 1];
    while (receive_all(socket, command, sizeof command))
        send_all(socket, (char[]){':', command[8], '\r', '\n'}, 4);
}

static long long answer(void *reply) { return CHECK(reply), ((redisReply *)reply)->integer; }

static void command(void) { CHECK(answer(redisCommand(context, "1")) == 1); }
static void command_and_renew(void) {
    command();
    RENEW(context, redisFree, redisConnect("127.0.0.1", port));
}

static void queue(void) { CHECK(redisAsyncCommand(asynchronous, NULL, NULL, "1") == REDIS_OK); }
static void flush(void) { redisAsyncHandleWrite(asynchronous); }

// In the bug, the two threads really get each other's replies.
static void append(void) { LOCKED(redisAppendCommand(context, "1")); }
static void cut_in(void) { LOCKED(CHECK(answer(redisCommand(context, "2")) == (is_buggy ? 1 : 2))); }
static void collect(void) {
    void *reply;
    LOCKED(redisGetReply(context, &reply));
    CHECK(answer(reply) == (is_buggy ? 2 : 1));
}

int main(int, char **argv) {
    static const struct scene scenes[] = {
        {"context", command, NULL, command, lock, unlock},
        {"asynchronous", queue, NULL, flush, lock, unlock},
        {"renewed", command_and_renew, NULL, command_and_renew, NULL, NULL},
        {"reply", append, collect, cut_in, lock, unlock},
        {0},
    };
    port = start_peer(serve);
    context = redisConnect("127.0.0.1", port);
    asynchronous = redisAsyncConnect("127.0.0.1", port);
    return play(scenes, argv);
}

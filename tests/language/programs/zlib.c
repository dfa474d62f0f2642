// Two threads on zlib's streams.
#include "library_scenes.h"

#include <zlib.h>

static z_stream stream;
static gzFile file;

static void feed(void) {
    Bytef output[64];
    stream.next_in = (Bytef *)"x", stream.avail_in = 1;
    stream.next_out = output, stream.avail_out = sizeof output;
    CHECK(deflate(&stream, Z_SYNC_FLUSH) == Z_OK);
}

// The twin starts a new stream in the same memory, and never ends the old one.
static void start_and_feed(void) {
    if (!is_buggy) CHECK(deflateInit(&stream, 1) == Z_OK);
    feed();
}

static void write_line(void) { CHECK(gzputs(file, "line\n") == 5 && gzflush(file, Z_SYNC_FLUSH) == Z_OK); }
static void write_and_renew(void) {
    write_line();
    RENEW(file, gzclose, gzopen("/dev/null", "w"));
}

static void compress_alone(void) { CHECK(compress((Bytef[64]){0}, &(uLongf){64}, (Bytef *)"x", 1) == Z_OK); }

int main(int, char **argv) {
    static const struct scene scenes[] = {
        {"stream", feed, NULL, feed, lock, unlock},
        {"restarted", start_and_feed, NULL, start_and_feed, NULL, NULL},
        {"file", write_line, NULL, write_line, lock, unlock},
        {"renewed", write_and_renew, NULL, write_and_renew, NULL, NULL},
        {"own", compress_alone, compress_alone, compress_alone, NULL, NULL},
        {0},
    };
    CHECK(deflateInit(&stream, 1) == Z_OK && (file = gzopen("/dev/null", "w")));
    return play(scenes, argv);
}

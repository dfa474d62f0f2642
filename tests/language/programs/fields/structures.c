// Passes structures with known contents to functions that each stand for one way to read a field.
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#ifdef __clang__
#define WATCHED __attribute__((noinline))
#else
#define WATCHED __attribute__((noipa))
#endif
#define USE(value) __asm__ volatile("" : : "m"(value) : "memory")
#define TAKES(type, name) WATCHED void name(type value) { USE(value); }

typedef struct { short port; char host[10]; int id; } conn_t;
enum colour { RED = -2, GREEN };
struct opaque;
struct rec {
    long hits;
    char name[16];
    conn_t *conn;
    const char *label, *absent;
    char full[4], after[300];
    signed char small;
    bool is_open;
    enum colour colour;
    conn_t inner;
    union { unsigned tag; struct { unsigned short low, high; }; };
    uint8_t key[4];
    unsigned flag : 1;
    double weight;
    void *cookie;
    struct opaque *hidden;
    struct rec *next;
    char tail[];
};
struct pair { int first, second; conn_t *conn; };
struct large { long a, b; int c; char name[8]; };
struct mixed { double weight; long id; };

TAKES(struct rec *, inside) TAKES(struct rec *, inside_behind) TAKES(struct rec *, inside_grouped)
TAKES(struct rec *, stored) TAKES(struct rec *, name) TAKES(struct rec *, full)
TAKES(struct rec *, label) TAKES(struct rec *, absent) TAKES(struct rec *, small)
TAKES(struct rec *, is_open) TAKES(struct rec *, colour) TAKES(struct rec *, nested)
TAKES(struct rec *, behind) TAKES(struct rec *, host) TAKES(struct rec *, anonymous)
TAKES(struct rec *, key) TAKES(struct rec *, cookie) TAKES(struct rec *, tail)
TAKES(struct rec *, through_null) TAKES(struct rec **, twice)
TAKES(struct pair, upper_half) TAKES(struct pair, second_word) TAKES(struct mixed, beside_float)
TAKES(struct large, on_stack) TAKES(struct large, array_on_stack) TAKES(struct large, offset_on_stack)

static conn_t conn = {80, "example", -7};
static union { struct rec rec; char room[sizeof(struct rec) + 8]; } storage;

WATCHED conn_t *pointer_result(void) { USE(conn); return &conn; }
WATCHED struct pair pair_result(void) { USE(conn); return (struct pair){1, 2, &conn}; }
WATCHED struct large large_result(void) { USE(conn); return (struct large){1, 2, 3, "big"}; }

int main(void) {
    struct rec *r = &storage.rec;
    *r = (struct rec){.name = "k\0junk", .conn = &conn, .label = "text", .small = -3, .is_open = true,
                      .colour = RED, .inner = {.id = 9}, .high = 513, .key = {'a', 0, 'b', 0},
                      .cookie = (void *)64};
    memcpy(r->full, "abcd", 4);
    memset(r->after, 'x', sizeof r->after);
    memcpy(r->tail, "end", 4);
    inside(r), inside_behind(r), inside_grouped(r), stored(r), name(r), full(r), label(r), absent(r);
    small(r), is_open(r), colour(r), nested(r), behind(r), host(r), anonymous(r), key(r), cookie(r);
    tail(r), through_null(r), twice(&r);
    struct pair pair = {5, -6, &conn};
    struct large large = {1, 2, 3, "big"};
    upper_half(pair), second_word(pair), beside_float((struct mixed){0.5, 4});
    on_stack(large), array_on_stack(large), offset_on_stack(large);
    r->conn = pointer_result(), pair = pair_result(), large = large_result();
    USE(pair);
    USE(large);
}

// Two threads on one PostgreSQL connection.
#include "library_scenes.h"

#include <libpq-fe.h>

#include "peer.h"

static PGconn *connection;
static char address[128];

static void reply(int socket, char kind, const char *body, uint32_t length) {
    char message[256] = {kind};
    memcpy(message + 1, &(uint32_t){htonl(length + 4)}, 4);
    memcpy(message + 5, body, length);
    send_all(socket, message, length + 5);
}

static int receive_body(int socket, char *body) {
    uint32_t length;
    return receive_all(socket, &length, 4) && receive_all(socket, body, ntohl(length) - 4);
}

// Lets anyone in, refuses the query BAD, and gives any other its own text as its status.
static void serve(int socket) {
    static const char REFUSAL[] = "SERROR\0Mrefused\0";
    char kind, body[1024];
    CHECK(receive_body(socket, body));
    reply(socket, 'R', "\0\0\0", 4);
    reply(socket, 'Z', "I", 1);
    while (receive_all(socket, &kind, 1) && kind == 'Q' && receive_body(socket, body)) {
        if (strcmp(body, "BAD") == 0) reply(socket, 'E', REFUSAL, sizeof REFUSAL);
        else reply(socket, 'C', body, strlen(body) + 1);
        reply(socket, 'Z', "I", 1);
    }
}

static void query(void) { CHECK(PQresultStatus(PQexec(connection, "GOOD")) == PGRES_COMMAND_OK); }
static void query_locked(void) { LOCKED(query()); }
// Connecting is a use too, so in the twin each thread makes its own connection, at the one address.
static void query_and_renew(void) {
    static int is_closed;
    if (is_closed) kept = connection, CHECK(PQconnectdb(address) == connection);
    query();
    if (!is_buggy) wanted = connection, PQfinish(connection), kept = NULL, is_closed = 1;
}
static void query_nothing(void) { CHECK(!PQexec(NULL, "GOOD") && PQerrorMessage(NULL)); }
static void query_both(void) { query_nothing(), query(); }

static void start(void) { LOCKED(CHECK(PQsendQuery(connection, "GOOD"))); }
static int drain(void) {
    int count = 0;
    while (PQgetResult(connection)) count++;
    return count;
}
// Each bug really loses the answer.
static void collect(void) { LOCKED(CHECK(drain() == !is_buggy)); }
static void fail(void) { LOCKED(PQexec(connection, "BAD")); }
static void explain(void) { LOCKED(CHECK((strstr(PQerrorMessage(connection), "refused") == NULL) == is_buggy)); }

// As in an event loop with many threads, each takes the reply to the command that the other sent.
static void take_over(void) { LOCKED(CHECK(drain() == 1)), start(); }
static void check_health(void) { LOCKED(CHECK(PQstatus(connection) == CONNECTION_OK && PQerrorMessage(connection))); }

int main(int, char **argv) {
    static const struct scene scenes[] = {
        {"connection", query, NULL, query, lock, unlock},
        {"renewed", query_and_renew, NULL, query_and_renew, NULL, NULL},
        {"reply", start, collect, query_locked, lock, unlock},
        {"error", fail, explain, query_locked, lock, unlock},
        {"null", query_both, NULL, query_nothing, NULL, NULL},
        {"handed-over", start, take_over, take_over, NULL, NULL},
        {"pool", query_locked, check_health, query_locked, NULL, NULL},
        {0},
    };
    sprintf(address, "hostaddr=127.0.0.1 port=%d user=test sslmode=disable gssencmode=disable", start_peer(serve));
    CHECK(PQstatus(connection = PQconnectdb(address)) == CONNECTION_OK);
    return play(scenes, argv);
}

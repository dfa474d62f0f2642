// Two threads on one MariaDB connection.
#include "library_scenes.h"

#include <mysql.h>

#include "peer.h"

static MYSQL storage, *connection = &storage;
static MYSQL_STMT *statements[2];
static int port;

static void reply(int socket, char sequence, const char *body, char length) {
    char packet[128] = {length, 0, 0, sequence};
    memcpy(packet + 4, body, length);
    send_all(socket, packet, length + 4);
}
#define REPLY(sequence, text) reply(socket, sequence, text, sizeof text - 1)
#define END_OF_PART "\xfe\0\0\2\0"

static int receive_packet(int socket, char *body) {
    uint32_t head;
    return receive_all(socket, &head, 4) && receive_all(socket, body, head & 0xffffff);
}

// Lets anyone in. BAD is refused, SELECT gives one row, and any other query the next id.
static void serve(int socket) {
    enum { QUIT = 1, QUERY = 3, PREPARE = 22 };
    char body[1024], id = 0;
    // The version, a thread's id, a salt, the flags for protocol 4.1, and more salt.
    REPLY(0, "\12" "5.5.5\0" "\1\0\0\0" "saltsalt\0" "\1\x82" "\10" "\2\0" "\0\0" "\0"
             "\0\0\0\0\0\0\0\0\0\0" "saltsaltsalt\0");
    CHECK(receive_packet(socket, body));
    REPLY(2, "\0\0\0\2\0\0\0");
    while (receive_packet(socket, body) && body[0] != QUIT) {
        if (body[0] == PREPARE) {
            REPLY(1, "\0\1\0\0\0\0\0\0\0\0\0\0");
        } else if (body[0] == QUERY && body[1] == 'B') {
            REPLY(1, "\xff\x28\4#42000refused");
        } else if (body[0] == QUERY && body[1] == 'S') {
            REPLY(1, "\1");
            REPLY(2, "\3def\0\0\0\1x\0\14\10\0\1\0\0\0\xfd\0\0\0\0\0");
            REPLY(3, END_OF_PART), REPLY(4, "\1y"), REPLY(5, END_OF_PART);
        } else {
            reply(socket, 1, (char[]){0, 1, ++id, 2, 0, 0, 0}, 7);
        }
    }
}

static void open_connection(void) {
    CHECK(mysql_real_connect(mysql_init(connection), "127.0.0.1", "test", "", NULL, port, NULL, 0));
}

static void insert(void) { CHECK(mysql_query(connection, "INSERT") == 0); }
static void insert_locked(void) { LOCKED(insert()); }
static void insert_and_renew(void) {
    insert();
    if (!is_buggy) mysql_close(connection), open_connection();
}
static void execute_one(void) { CHECK(mysql_stmt_execute(statements[0]) == 0); }
static void execute_another(void) { CHECK(mysql_stmt_execute(statements[1]) == 0); }

// Each bug really gives a wrong answer.
static void select_row(void) { LOCKED(CHECK(mysql_query(connection, "SELECT") == 0)); }
static void try_insert(void) { LOCKED(CHECK((mysql_query(connection, "INSERT") != 0) == is_buggy)); }
static void store(void) { LOCKED(CHECK((mysql_store_result(connection) == NULL) == is_buggy)); }
static void read_id(void) { LOCKED(CHECK(mysql_insert_id(connection) % 2 == !is_buggy)); }
static void fail(void) { LOCKED(CHECK(mysql_query(connection, "BAD") != 0)); }
static void explain(void) { LOCKED(CHECK((strstr(mysql_error(connection), "refused") == NULL) == is_buggy)); }

int main(int, char **argv) {
    static const struct scene scenes[] = {
        {"connection", insert, NULL, insert, lock, unlock},
        {"statements", execute_one, NULL, execute_another, lock, unlock},
        {"renewed", insert_and_renew, NULL, insert_and_renew, NULL, NULL},
        {"result", select_row, store, try_insert, lock, unlock},
        {"id", insert_locked, read_id, insert_locked, lock, unlock},
        {"error", fail, explain, insert_locked, lock, unlock},
        {0},
    };
    port = start_peer(serve);
    open_connection();
    for (int index = 0; index < 2; index++)
        CHECK(mysql_stmt_prepare(statements[index] = mysql_stmt_init(connection), "INSERT", 6) == 0);
    return play(scenes, argv);
}

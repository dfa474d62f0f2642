// Two threads on libcurl's handles.
#include "library_scenes.h"

#include <curl/curl.h>

#include "peer.h"

static CURL *easy;
static CURLM *multi;
static int port;

// The path is the status to answer with.
static void serve(int socket) {
    char request[1024], reply[64];
    while (recv(socket, request, sizeof request, 0) > 8)
        send_all(socket, reply, sprintf(reply, "HTTP/1.1 %.3s -\r\nContent-Length: 0\r\n\r\n", request + 5));
}

static void aim(CURL *handle, int status) {
    char url[64];
    sprintf(url, "http://127.0.0.1:%d/%d", port, status);
    curl_easy_setopt(handle, CURLOPT_PROXY, "");
    curl_easy_setopt(handle, CURLOPT_URL, url);
}
static void fetch(CURL *handle) { CHECK(curl_easy_perform(handle) == CURLE_OK); }
static long status(void) {
    long code;
    CHECK(curl_easy_getinfo(easy, CURLINFO_RESPONSE_CODE, &code) == CURLE_OK);
    return code;
}

static void configure(void) { curl_easy_setopt(easy, CURLOPT_TIMEOUT, 60L); }
static void configure_and_renew(void) {
    configure();
    RENEW(easy, curl_easy_cleanup, curl_easy_init());
}

static void drive(void) { CHECK(curl_multi_perform(multi, &(int){0}) == CURLM_OK); }
static void add(void) { CHECK(curl_multi_add_handle(multi, curl_easy_init()) == CURLM_OK); }
static void add_or_wake(void) { is_buggy ? add() : CHECK(curl_multi_wakeup(multi) == CURLM_OK); }

// Each bug really gives the other thread's answer.
static void aim_own(void) { LOCKED(aim(easy, 200)); }
static void aim_other(void) { LOCKED(aim(easy, 404)); }
static void fetch_own(void) { LOCKED((fetch(easy), CHECK((status() == 404) == is_buggy))); }
static void request_own(void) { LOCKED((aim(easy, 200), fetch(easy))); }
static void request_other(void) { LOCKED((aim(easy, 404), fetch(easy))); }
static void read_status(void) { LOCKED(CHECK((status() == 404) == is_buggy)); }

// A null handle is nobody's, and some functions have none.
static void use_own_handle(void) {
    CURL *own = curl_easy_init();
    curl_free(curl_easy_escape(NULL, "a b", 3));
    CHECK(curl_easy_strerror(curl_easy_perform(NULL)));
    aim(own, 200), fetch(own);
    curl_easy_cleanup(own);
}

int main(int, char **argv) {
    static const struct scene scenes[] = {
        {"easy", configure, NULL, configure, lock, unlock},
        {"renewed", configure_and_renew, NULL, configure_and_renew, NULL, NULL},
        {"multi", drive, NULL, add_or_wake, NULL, NULL},
        {"url", aim_own, fetch_own, aim_other, lock, unlock},
        {"status", request_own, read_status, request_other, lock, unlock},
        {"own", use_own_handle, use_own_handle, use_own_handle, NULL, NULL},
        {0},
    };
    port = start_peer(serve);
    easy = curl_easy_init(), multi = curl_multi_init();
    return play(scenes, argv);
}

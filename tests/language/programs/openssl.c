// Two threads on OpenSSL's objects. The connection's other end is in this process.
#include "library_scenes.h"

#include <openssl/err.h>
#include <openssl/hmac.h>
#include <openssl/ssl.h>
#include <sys/socket.h>

static SSL_CTX *settings;
static SSL *client, *unconnected;
static EVP_MD *sha256;
static EVP_MD_CTX *digest;
static EVP_CIPHER_CTX *cipher;

// An anonymous cipher needs no certificate.
static void connect_client(void) {
    int ends[2];
    CHECK(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends) == 0);
    settings = SSL_CTX_new(TLS_method());
    SSL_CTX_set_max_proto_version(settings, TLS1_2_VERSION);
    CHECK(SSL_CTX_set_cipher_list(settings, "AECDH-AES128-SHA:@SECLEVEL=0"));
    SSL *server = SSL_new(settings);
    client = SSL_new(settings);
    SSL_set_fd(client, ends[0]), SSL_set_fd(server, ends[1]);
    for (int flight = 0; flight < 3; flight++) SSL_connect(client), SSL_accept(server);
    CHECK(SSL_is_init_finished(client));
}

static void receive(void) { CHECK(SSL_read(client, (char[1]){0}, 1) == -1); }
static void transmit(void) { CHECK(SSL_write(client, "x", 1) == 1); }
static void receive_locked(void) { LOCKED(receive()); }
static void transmit_locked(void) { LOCKED(transmit()); }
// The bug really loses the reason.
static void explain(void) { LOCKED(CHECK((SSL_get_error(client, -1) == SSL_ERROR_WANT_READ) != is_buggy)); }
static void explain_success(void) { LOCKED(CHECK(SSL_get_error(client, 1) == SSL_ERROR_NONE)); }

static void use_and_renew(void) {
    CHECK(SSL_shutdown(unconnected) == -1);
    RENEW(unconnected, SSL_free, SSL_new(settings));
}

static void hash(void) {
    CHECK(EVP_DigestInit_ex(digest, sha256, NULL) && EVP_DigestUpdate(digest, "x", 1));
    CHECK(EVP_DigestFinal_ex(digest, (unsigned char[32]){0}, NULL));
}
static void hash_and_renew(void) {
    hash();
    RENEW(digest, EVP_MD_CTX_free, EVP_MD_CTX_new());
}

static void start_message(void) { CHECK(EVP_EncryptInit_ex(cipher, NULL, NULL, NULL, (unsigned char[16]){0})); }

static void describe(void) { ERR_error_string(1, is_buggy ? NULL : (char[256]){0}); }
static void describe_static(void) { ERR_error_string(1, NULL); }
static void hash_static(void) { CHECK(SHA256((const unsigned char *)"x", 1, NULL)); }

int main(int, char **argv) {
    static const struct scene scenes[] = {
        {"connection", receive, NULL, transmit, lock, unlock},
        {"error", receive_locked, explain, transmit_locked, lock, unlock},
        {"success", transmit_locked, explain_success, transmit_locked, NULL, NULL},
        {"renewed", use_and_renew, NULL, use_and_renew, NULL, NULL},
        {"digest", hash, NULL, hash, lock, unlock},
        {"renewed-digest", hash_and_renew, NULL, hash_and_renew, NULL, NULL},
        {"cipher", start_message, NULL, start_message, lock, unlock},
        {"buffer", describe_static, NULL, describe, NULL, NULL},
        {"other-buffer", describe_static, NULL, hash_static, NULL, NULL},
        {0},
    };
    connect_client();
    unconnected = SSL_new(settings);
    digest = EVP_MD_CTX_new(), sha256 = EVP_MD_fetch(NULL, "SHA256", NULL);
    CHECK(EVP_EncryptInit(cipher = EVP_CIPHER_CTX_new(), EVP_aes_128_ctr(), (unsigned char[16]){0}, NULL));
    return play(scenes, argv);
}

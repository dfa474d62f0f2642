// Two threads take turns at each of the C library's static results and hidden states.
// `bug` has no lock, `twin` has one, and `safe` makes only calls that need none.
#define _GNU_SOURCE
#include <aliases.h>
#include <arpa/inet.h>
#include <dirent.h>
#include <fcntl.h>
#include <fstab.h>
#include <getopt.h>
#include <grp.h>
#include <locale.h>
#include <mntent.h>
#include <netdb.h>
#include <netinet/ether.h>
#include <nss.h>
#include <pwd.h>
#include <search.h>
#include <shadow.h>
#include <signal.h>
#include <sys/ioctl.h>
#include <time.h>
#include <ttyent.h>
#include <unistd.h>
#include <utmp.h>
#include <utmpx.h>
#include <wchar.h>
#define _REGEX_RE_COMP
#include <regex.h>

#include "scenes.h"

extern int __posix_getopt(int, char *const *, const char *);

// Room for any call's result.
static __thread union {
    char text[4096];
    struct passwd user;
    struct group group;
    struct spwd shadow;
    struct hostent host;
    struct netent network;
    struct protoent protocol;
    struct servent service;
    struct rpcent program;
    struct aliasent alias;
    struct utmp login;
    struct utmpx loginx;
} entry;
static __thread char buffer[4096], *word;
static __thread void *found;
static __thread int number;
static __thread unsigned short seed[7];
static int terminal;
static DIR *directory;

#define REENTRANT (void *)&entry, buffer, sizeof buffer, (void *)&found
#define WALK(name, stay_open, ...) \
    (set##name(stay_open), get##name##_r(REENTRANT __VA_OPT__(, ) __VA_ARGS__), get##name(), end##name())
#define PARSE(function, line) \
    ({ FILE *lines = fmemopen(line, strlen(line), "r"); void *got = function(lines); fclose(lines); got; })
#define MEMBER &(char *){0}, &(char *){0}, &(char *){0}
#define OPTIONS 1, (char *[]){"program", NULL}, ""
#define NO_HOST (word = "absent.invalid", &word), 0, "user", "user", "true", NULL

// Each returns a static result, and both threads must get the same address.
#define RESULTS(X)                                                  \
    X(getpwnam, getpwnam("root"))                                   \
    X(getpwuid, getpwuid(0))                                        \
    X(fgetpwent, PARSE(fgetpwent, "a:x:1:1::/:\n"))                 \
    X(getgrnam, getgrnam("root"))                                   \
    X(getgrgid, getgrgid(0))                                        \
    X(fgetgrent, PARSE(fgetgrent, "a:x:1:\n"))                      \
    X(getspnam, getspnam("absent"))                                 \
    X(fgetspent, PARSE(fgetspent, "a:x:1:2:3:4:5:6:\n"))            \
    X(sgetspent, sgetspent("a:x:1:2:3:4:5:6:"))                     \
    X(gethostbyname, gethostbyname("127.0.0.1"))                    \
    X(gethostbyname2, gethostbyname2("127.0.0.1", AF_INET))         \
    X(gethostbyaddr, gethostbyaddr("\177\0\0\1", 4, AF_INET))       \
    X(getnetbyname, getnetbyname("loopback"))                       \
    X(getnetbyaddr, getnetbyaddr(127 << 24, AF_INET))               \
    X(getprotobyname, getprotobyname("tcp"))                        \
    X(getprotobynumber, getprotobynumber(6))                        \
    X(getservbyname, getservbyname("http", "tcp"))                  \
    X(getservbyport, getservbyport(htons(80), "tcp"))               \
    X(getrpcbyname, getrpcbyname("nfs"))                            \
    X(getrpcbynumber, getrpcbynumber(100003))                       \
    X(getaliasbyname, getaliasbyname("root"))                       \
    X(getmntent, PARSE(getmntent, "a /b c d 0 0\n"))                \
    X(asctime, asctime(&(struct tm){0}))                            \
    X(getdate, getdate("today"))                                    \
    X(ecvt, ecvt(1.5, 2, &number, &(int){0}))                       \
    X(fcvt, fcvt(1.5, 2, &number, &(int){0}))                       \
    X(qecvt, qecvt(1.5, 2, &number, &(int){0}))                     \
    X(qfcvt, qfcvt(1.5, 2, &number, &(int){0}))                     \
    X(l64a, l64a(7))                                                \
    X(ether_aton, ether_aton("1:2:3:4:5:6"))                        \
    X(ether_ntoa, ether_ntoa(&(struct ether_addr){0}))              \
    X(ttyname, ttyname(terminal))                                   \
    X(ptsname, ptsname(terminal))                                   \
    X(getlogin, getlogin())                                         \
    X(cuserid, cuserid(NULL))                                       \
    X(tmpnam, tmpnam(NULL))                                         \
    X(getpass, getpass(""))

#define STATES(X)                                                                                  \
    X(pwent, WALK(pwent, ))                                                                        \
    X(grent, WALK(grent, ))                                                                        \
    X(spent, WALK(spent, ))                                                                        \
    X(hostent, WALK(hostent, 0, &number))                                                          \
    X(netent, WALK(netent, 0, &number))                                                            \
    X(protoent, WALK(protoent, 0))                                                                 \
    X(servent, WALK(servent, 0))                                                                   \
    X(rpcent, WALK(rpcent, 0))                                                                     \
    X(aliasent, WALK(aliasent, ))                                                                  \
    X(netgrent, setnetgrent("absent"), getnetgrent(MEMBER),                                        \
      getnetgrent_r(MEMBER, buffer, sizeof buffer), endnetgrent())                                 \
    X(utent, utmpname("/dev/null"), setutent(), getutent(), getutid(&entry.login),                 \
      getutline(&entry.login), pututline(&entry.login), endutent())                                \
    X(utxent, utmpxname("/dev/null"), setutxent(), getutxent(), getutxid(&entry.loginx),           \
      getutxline(&entry.loginx), pututxline(&entry.loginx), endutxent())                           \
    X(fsent, setfsent(), getfsent(), getfsspec("a"), getfsfile("/"), endfsent())                   \
    X(ttyent, setttyent(), getttyent(), getttynam("a"), endttyent(), ttyslot())                    \
    X(usershell, setusershell(), getusershell(), endusershell())                                   \
    X(rcmd, rcmd(NO_HOST), rcmd_af(NO_HOST, AF_INET))                                              \
    X(rexec, rexec(NO_HOST), rexec_af(NO_HOST, AF_INET))                                           \
    X(readdir, readdir(directory))                                                                 \
    X(drand48, lcong48(seed), seed48(seed), srand48(1), drand48(), lrand48(), mrand48(),           \
      erand48(seed), nrand48(seed), jrand48(seed))                                                 \
    X(getopt, getopt(OPTIONS), getopt_long(OPTIONS, NULL, NULL),                                   \
      getopt_long_only(OPTIONS, NULL, NULL), __posix_getopt(OPTIONS))                              \
    X(hsearch, hsearch((ENTRY){"key", NULL}, ENTER))                                               \
    X(ctime, ctime(&(time_t){0}))                                                                  \
    X(re_comp, re_comp("a"), re_exec("a"))                                                         \
    X(siginterrupt, siginterrupt(SIGUSR1, 1))                                                      \
    X(stdin, getchar_unlocked(), getwchar_unlocked())                                              \
    X(stdout, putchar_unlocked('\n'), putwchar_unlocked(L'\n'))

// The cures, the conditional marks whose condition fails, and the marks that are out of date.
#define SAFE(X)                                                                                    \
    X(cures, getpwuid_r(0, REENTRANT), gethostbyname_r("127.0.0.1", REENTRANT, &number),           \
      asctime_r(&(struct tm){0}, buffer), ttyname_r(terminal, buffer, sizeof buffer))              \
    X(own_buffers, tmpnam(buffer), cuserid(buffer), erand48(seed))                                 \
    X(own_stream, found = opendir("/"), readdir(found), closedir(found))                           \
    X(only_finds, hsearch((ENTRY){"key", (void *)1}, FIND), re_exec("a"))                          \
    X(only_rewinds, setpwent(), endpwent(), setutent(), endutent())                                \
    X(whole_characters, mbrtowc(NULL, "é", 2, NULL), mbrlen("é", 2, NULL))                         \
    X(thread_local, strerror(9999), strsignal(99), inet_ntoa((struct in_addr){0}))

#define DEFINE_RESULT(name, call) static void *use_##name(void) { return call; }
#define DEFINE_STATE(name, ...) static void *use_##name(void) { return __VA_ARGS__, NULL; }
#define LIST(name, ...) use_##name,
RESULTS(DEFINE_RESULT)
STATES(DEFINE_STATE)
SAFE(DEFINE_STATE)

typedef void *step(void);
static step *unsafe_steps[] = {RESULTS(LIST) STATES(LIST) NULL}, *safe_steps[] = {SAFE(LIST) NULL};
static step **steps;
static int takes_lock;

static void *take_turns(void *is_second) {
    static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    static void *first_result;
    for (int index = 0; steps[index]; index++) {
        await_turn(2 * index + !!is_second);
        memset(&entry, 0, sizeof entry);
        entry.login.ut_type = USER_PROCESS;
        if (takes_lock) pthread_mutex_lock(&mutex);
        void *result = steps[index]();
        if (takes_lock) pthread_mutex_unlock(&mutex);
        CHECK(!is_second || result == first_result);
        first_result = result;
        pass_turn();
    }
    return NULL;
}

// No lookup may ask a server, and getpass may not wait for a person.
static void isolate(void) {
    const char *databases[] = {"passwd",   "group", "shadow",  "hosts",    "networks", "protocols",
                               "services", "rpc",   "aliases", "netgroup", NULL};
    for (const char **name = databases; *name; name++) CHECK(!__nss_configure_lookup(*name, "files"));
    ioctl(open("/dev/tty", O_RDONLY), TIOCNOTTY);
    CHECK(freopen("/dev/null", "r", stdin) && freopen("/dev/null", "w", stdout));
}

int main(int, char **argv) {
    isolate();
    terminal = posix_openpt(O_RDWR | O_NOCTTY);
    directory = opendir("/");
    CHECK(directory && hcreate(8) && setlocale(LC_CTYPE, "C.UTF-8"));
    // A first call may set something up under a lock, which would order the two threads.
    for (step **each = unsafe_steps; *each; each++) (*each)();
    steps = strcmp(argv[2], "safe") == 0 ? safe_steps : unsafe_steps;
    takes_lock = strcmp(argv[2], "twin") == 0;
    pthread_t second;
    CHECK(pthread_create(&second, NULL, take_turns, "second") == 0);
    take_turns(NULL);
    CHECK(pthread_join(second, NULL) == 0);
    hdestroy();
    return 0;
}

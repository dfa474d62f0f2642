// Threads that share the mask, the directory, the locale's numbers and descriptors.
//
// `bug` plays each faulty scene, checks that it went wrong, and prints its function and clause.
// `twin` plays them under a lock, and then correct scenes that look much like faulty ones.
#define _GNU_SOURCE
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <locale.h>
#include <spawn.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/timerfd.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>
#include <wchar.h>

#include "scenes.h"

typedef void step(void);
static step *_Atomic request, *deferred;
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static int takes_lock, fd, pair[2];
static char home[4096], byte, shared_name[64];
static struct stat status;

static void stop(void) {}

// The other thread. Requests reach it through an atomic, so they give no visible order.
static void *serve(void *unused) {
    for (step *next = NULL; next != stop; request = NULL) {
        while (!(next = request)) sched_yield();
        if (takes_lock) pthread_mutex_lock(&mutex);
        next();
        if (takes_lock) pthread_mutex_unlock(&mutex);
    }
    return unused;
}

// The other thread does `next` now, or once the lock is free.
static void meanwhile(step *next) {
    if (takes_lock && deferred != next) return (void)(deferred = next);
    for (request = next; request;) sched_yield();
}

static void perform_scene(step *scene) {
    pthread_t other;
    deferred = NULL;
    CHECK(pthread_create(&other, NULL, serve, NULL) == 0);
    if (takes_lock) pthread_mutex_lock(&mutex);
    scene();
    if (takes_lock) pthread_mutex_unlock(&mutex);
    if (deferred) meanwhile(deferred);
    meanwhile(deferred = stop);
    CHECK(pthread_join(other, NULL) == 0);
    CHECK(chdir(home) == 0);
    remove("made");
}

#define STEP(name, ...) static void name(void) { __VA_ARGS__; }
// The barrier keeps the last call from being a tail call, which would leave the scene's stack.
#define SCENE(name, ...) WATCHED static void name(void) { __VA_ARGS__; __asm__ volatile(""); }

static int bound(const char *name, size_t length) {
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    memcpy(address.sun_path, name, length);
    int own = socket(AF_UNIX, SOCK_DGRAM, 0);
    CHECK(bind(own, (void *)&address, sizeof address) == 0);
    return own;
}
static int is_wide(int result) { return result == 0 && status.st_mode & 022; }
static int is_wide_file(int own) { return is_wide(fstat(own, &status)) & !close(own); }
static int is_wide_path(int result) { return result == 0 && is_wide(lstat("made", &status)); }

#define CREATORS(X)                                                                        \
    X(open, is_wide_file(open("made", O_CREAT | O_WRONLY, 0666)))                          \
    X(tmpfile, is_wide_file(open("/dev/shm", O_TMPFILE | O_WRONLY, 0666)))                 \
    X(openat, is_wide_file(openat(AT_FDCWD, "made", O_CREAT | O_WRONLY, 0664)))            \
    X(shm_open, is_wide_file(shm_open(shared_name, O_CREAT, 0666)) & !shm_unlink(shared_name)) \
    X(creat, is_wide_file(creat("made", 0666)))                                            \
    X(fopen, is_wide_path(fclose(fopen("made", "w"))))                                     \
    X(append, is_wide_path(fclose(fopen("made", "ab"))))                                   \
    X(mkdir, is_wide_path(mkdir("made", 0777)))                                            \
    X(mkdirat, is_wide_path(mkdirat(AT_FDCWD, "made", 0777)))                              \
    X(mkfifo, is_wide_path(mkfifo("made", 0666)))                                          \
    X(mkfifoat, is_wide_path(mkfifoat(AT_FDCWD, "made", 0666)))                            \
    X(mknod, is_wide_path(mknod("made", S_IFREG | 0666, 0)))                               \
    X(mknodat, is_wide_path(mknodat(AT_FDCWD, "made", S_IFREG | 0666, 0)))                 \
    X(bind, is_wide_path(close(bound("made", 4))))
#define DEFINE_CREATOR(name, is_wrong)                       \
    STEP(create_by_##name, CHECK((is_wrong) == is_buggy))    \
    SCENE(mask_##name, mode_t mask = umask(0); meanwhile(create_by_##name); umask(mask))
CREATORS(DEFINE_CREATOR)
STEP(create_unreadable, CHECK(!mkdir("made", 0700) && !lstat("made", &status) && ((status.st_mode & 0700) == 0) == is_buggy))
SCENE(mask_of_all_bits, mode_t mask = umask(0777); meanwhile(create_unreadable); umask(mask))

// Each works at home, where `here/file` is, and fails in `away`.
#define RELATIVE(X)                                                  \
    X(open, close(open("here/file", O_RDONLY)))                      \
    X(openat, close(openat(AT_FDCWD, "here/file", O_RDONLY)))        \
    X(creat, close(creat("here/new", 0600)))                         \
    X(fopen, ({ FILE *file = fopen("here/file", "r"); !file || fclose(file); })) \
    X(opendir, ({ DIR *list = opendir("here"); !list || closedir(list); }))      \
    X(stat, stat("here/file", &status))                              \
    X(access, access("here/file", F_OK))                             \
    X(mkdir, mkdir("here/folder", 0700))                             \
    X(rename, rename("here/file", "here/file"))                      \
    X(unlink, unlink("here/new"))
#define VISIT(next) char saved[4096]; CHECK(getcwd(saved, sizeof saved) && !chdir("away")); meanwhile(next); CHECK(!chdir(saved))
#define DEFINE_RELATIVE(name, fails) STEP(use_by_##name, CHECK(!!(fails) == is_buggy)) SCENE(visit_##name, VISIT(use_by_##name))
RELATIVE(DEFINE_RELATIVE)
SCENE(visit_by_descriptor, int saved = open(".", O_RDONLY); CHECK(!chdir("away")); meanwhile(use_by_access);
      CHECK(!fchdir(saved) && !close(saved)))
STEP(leave, CHECK(!chdir("/")))
SCENE(move_and_use, CHECK(!chdir("here")); meanwhile(leave); CHECK(!!access("file", F_OK) == is_buggy))

#define OPEN_FILE open("here/file", O_RDWR)
static int shared;
STEP(seek_elsewhere, lseek(shared, 1, SEEK_SET))
SCENE(seek_and_read, lseek(shared, 0, SEEK_SET); meanwhile(seek_elsewhere);
      CHECK(read(shared, &byte, 1) == 1 && (byte != 'a') == is_buggy))
SCENE(seek_from_end, lseek64(shared, -1, SEEK_END); meanwhile(seek_elsewhere);
      CHECK(read(shared, &byte, 1) == 1 && (byte != 'c') == is_buggy))
SCENE(seek_and_write, lseek(shared, 0, SEEK_SET); meanwhile(seek_elsewhere);
      CHECK(write(shared, is_buggy ? "b" : "a", 1) == 1 && (lseek(shared, 0, SEEK_CUR) != 1) == is_buggy))

STEP(other_character, CHECK((mbrtowc(NULL, "a", 1, NULL) != 1) == is_buggy))
SCENE(split_character, mbrtowc(NULL, "\303", 1, NULL); meanwhile(other_character); mbrtowc(NULL, "\251", 1, NULL))
STEP(other_length, CHECK((mbrlen("a", 1, NULL) != 1) == is_buggy))
SCENE(split_length, mbrlen("\303", 1, NULL); meanwhile(other_length); mbrlen("\251", 1, NULL))
static locale_t comma;
STEP(ask_with_comma, uselocale(comma); localeconv())
SCENE(decimal_point, struct lconv *own = localeconv(); meanwhile(ask_with_comma);
      CHECK((*own->decimal_point == ',') == is_buggy))

// No lock mends these.
STEP(close_it, CHECK(close(fd) == 0))
SCENE(write_after_close, fd = OPEN_FILE; CHECK(write(fd, "a", 1) == 1); meanwhile(close_it);
      CHECK(write(fd, "b", 1) == -1 && errno == EBADF))
SCENE(read_after_close, fd = openat(AT_FDCWD, "here/file", O_RDONLY); meanwhile(close_it); CHECK(read(fd, &byte, 1) == -1))
SCENE(socket_closed_under, fd = socket(AF_UNIX, SOCK_STREAM, 0); meanwhile(close_it); CHECK(close(fd) == -1))
SCENE(both_close, CHECK(!pipe(pair)); fd = pair[0]; meanwhile(close_it); CHECK(close(fd) == -1 && !close(pair[1])))
STEP(use_own_file, int own = OPEN_FILE; CHECK(own == fd && lseek(own, 1, SEEK_SET) == 1 && read(own, &byte, 1) == 1 && !close(own)))
SCENE(close_twice, fd = OPEN_FILE; CHECK(!close(fd) && close(fd) == -1); meanwhile(use_own_file))

// These are right with no lock.
STEP(create_harmlessly, close(open("made", O_CREAT, 0644)); close(OPEN_FILE); fclose(fopen("made", "r"));
     close(bound("", 1)))
SCENE(mask_with_no_effect, mode_t mask = umask(0); meanwhile(create_harmlessly); umask(mask))
STEP(use_whole_paths, CHECK(!access("/", F_OK) && !close(open("/dev/null", O_RDONLY)) && !close(openat(fd, "file", O_RDONLY))))
SCENE(visit_with_no_effect, fd = open("here", O_RDONLY); VISIT(use_whole_paths); close(fd))
STEP(go_home, CHECK(!chdir(home)))
SCENE(same_place, go_home(); meanwhile(go_home); use_by_access())
STEP(go_on, CHECK(read(shared, &byte, 1) == 1 && lseek(shared, 0, SEEK_CUR) == 1))
SCENE(take_turns_to_read, lseek(shared, 0, SEEK_SET); meanwhile(go_on); CHECK(read(shared, &byte, 1) == 1 && byte == 'b'))
STEP(use_own_stream, FILE *own = fopen("here/file", "r");
     CHECK(fileno(own) == fd && lseek(fd, 1, SEEK_SET) == 1 && read(fd, &byte, 1) == 1 && !fclose(own)))
SCENE(reuse_a_number, close(fd = OPEN_FILE); meanwhile(use_own_file); use_own_stream(); meanwhile(use_own_stream); use_own_file())
static FILE *stream;
STEP(read_first, fflush(stream); CHECK(!fseek(stream, 0, SEEK_SET)))
SCENE(share_a_stream, stream = fopen("here/file", "r"); read_first(); meanwhile(read_first); CHECK(fgetc(stream) == 'a' && !fclose(stream)))
SCENE(close_elsewhere_then_pipe, fd = OPEN_FILE; meanwhile(close_it);
      CHECK(!pipe2(pair, O_NONBLOCK) && pair[0] == fd && read(fd, &byte, 1) == -1 && !close(pair[0]) && !close(pair[1])))
SCENE(close_elsewhere_then_others, char count[8]; fd = OPEN_FILE; meanwhile(close_it);
      CHECK(eventfd(0, EFD_NONBLOCK) == fd && read(fd, count, 8) == -1); meanwhile(close_it);
      CHECK(timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK) == fd && read(fd, count, 8) == -1); meanwhile(close_it))
SCENE(would_block_then_hand_over, CHECK(!mkfifo("made", 0600)); fd = open("made", O_RDWR | O_NONBLOCK);
      CHECK(read(fd, &byte, 1) == -1 && errno == EAGAIN); meanwhile(close_it))
STEP(close_nothing, close(-1); close(OPEN_FILE))
SCENE(close_minus_one, close_nothing(); meanwhile(close_nothing))
// Both threads race for the same few numbers.
static void churn(void) {
    for (int round = 0; round < 200; round++) {
        char own_byte;
        int own = OPEN_FILE, ends[2];
        CHECK(lseek(own, 1, SEEK_SET) == 1 && read(own, &own_byte, 1) == 1 && !close(own));
        CHECK(!socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends) && read(ends[0], &own_byte, 1) == -1);
        CHECK(!close(ends[0]) && !close(ends[1]) && !closedir(opendir("here")));
        if (round % 16 == 0) sched_yield();
    }
}
SCENE(race_for_numbers, request = churn; churn(); while (request) sched_yield())

// The child shares the parent's memory, and so its probes, but not its descriptors or directory.
STEP(spawn, pid_t child; int result; posix_spawn_file_actions_t actions; posix_spawn_file_actions_init(&actions);
     posix_spawn_file_actions_addchdir_np(&actions, "/"); posix_spawn_file_actions_addclose(&actions, shared);
     CHECK(!posix_spawn(&child, "/bin/true", &actions, NULL, (char *[]){"true", NULL}, environ));
     CHECK(waitpid(child, &result, 0) == child && result == 0);
     if (!(child = vfork())) _exit(close(shared) || close(shared) != -1 || chdir("/"));
     CHECK(waitpid(child, &result, 0) == child && result == 0))
SCENE(children, go_home(); lseek(shared, 0, SEEK_SET); meanwhile(spawn); use_by_access(); CHECK(read(shared, &byte, 1) == 1))
static void *wait_for_ever(void *unused) { return pass_turn(), read(pair[0], &byte, 1) ? unused : unused; }
SCENE(cancel_a_read, pthread_t reader; void *result; CHECK(!pipe(pair) && !pthread_create(&reader, NULL, wait_for_ever, NULL));
      await_turn(1); CHECK(!pthread_cancel(reader) && !pthread_join(reader, &result) && result == PTHREAD_CANCELED))

struct faulty {
    step *scene;
    const char *name, *clause;
};
#define FAULTY(scene, clause) {scene, #scene, "libc_" clause},
#define LIST_CREATOR(name, ...) FAULTY(mask_##name, "umask_create observed")
#define LIST_RELATIVE(name, ...) FAULTY(visit_##name, "directory_visit observed")
static const struct faulty lockable[] = {
    CREATORS(LIST_CREATOR) RELATIVE(LIST_RELATIVE)
    FAULTY(mask_of_all_bits, "umask_create observed")
    FAULTY(visit_by_descriptor, "directory_visit observed")
    FAULTY(move_and_use, "directory_use observed")
    FAULTY(seek_and_read, "seek observed")
    FAULTY(seek_from_end, "seek observed")
    FAULTY(seek_and_write, "seek observed")
    FAULTY(split_character, "mbrtowc observed")
    FAULTY(split_length, "mbrlen observed")
    FAULTY(decimal_point, "localeconv predicted")
    {0},
}, stale[] = {
    FAULTY(write_after_close, "use_after_close observed")
    FAULTY(read_after_close, "use_after_close observed")
    FAULTY(socket_closed_under, "use_after_close observed")
    FAULTY(both_close, "close_twice predicted")
    FAULTY(close_twice, "close_twice predicted")
    {0},
};
static step *const correct[] = {
    mask_with_no_effect, visit_with_no_effect, same_place, take_turns_to_read, reuse_a_number, share_a_stream,
    close_elsewhere_then_pipe, close_elsewhere_then_others, would_block_then_hand_over, close_minus_one,
    race_for_numbers, children, cancel_a_read, NULL,
};

static void perform_all(const struct faulty *each) {
    for (; each->scene; each++) {
        perform_scene(each->scene);
        printf("%s %s\n", each->name, each->clause);
    }
}

// The arguments are an empty folder, and `bug` or `twin`. LOCPATH has a locale named `comma`.
int main(int, char **argv) {
    umask(022);
    sprintf(shared_name, "/contractmon-test-%d", getpid());
    CHECK(!chdir(argv[1]) && realpath(argv[1], home));
    CHECK(!mkdir("here", 0700) && !mkdir("away", 0700));
    CHECK(write(shared = open("here/file", O_CREAT | O_RDWR, 0600), "abc", 3) == 3);
    CHECK(setlocale(LC_CTYPE, "C.UTF-8") && (comma = newlocale(LC_NUMERIC_MASK, "comma", NULL)));
    is_buggy = strcmp(argv[2], "bug") == 0;
    takes_lock = !is_buggy;
    perform_all(lockable);
    takes_lock = 0;
    if (is_buggy) perform_all(stale);
    // Each of the two callers of localeconv undoes the other.
    puts("ask_with_comma libc_localeconv predicted");
    for (step *const *each = correct; !is_buggy && *each; each++) perform_scene(*each);
    return 0;
}

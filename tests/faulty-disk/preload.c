// Stands between a process and its files, and makes the disk of a directory slow, stalled or unreadable.
//
// It acts on the files below the directory that EBB_FAULTY_DISKS names. The faults of a directory DIR are in the file
// DIR.faults, which is read anew for every call. src/lib.rs writes that file, and says what each fault means.

#define _GNU_SOURCE
// A fortified C library defines read and pread in its headers, and this file defines them itself.
#undef _FORTIFY_SOURCE

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

// How often a stalled call looks whether it may go on.
#define STALL_POLL_MS 10

// The contents of a DIR.faults: five numbers and a path, on one line.
struct faults {
    long long sync_ms;
    long long read_ms;
    long long stall_ms;
    // The bytes from `bad_start` up to `bad_end` cannot be read, in each file whose path ends with `bad_file`.
    long long bad_start;
    long long bad_end;
    char bad_file[1024];
};

// An open file on a disk that has faults.
struct target {
    char path[PATH_MAX];
    // The first this many bytes of `path` are the directory that the faults belong to.
    int dir_length;
    struct faults faults;
};

// A disk does one sync at a time. This is held for the length of each.
static pthread_mutex_t sync_turn = PTHREAD_MUTEX_INITIALIZER;

// The clock and the sleep go straight to the kernel, since a test may preload a library that fakes the time as well.
static long long now_ms(void) {
    struct timespec now = {0};
    syscall(SYS_clock_gettime, CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000LL + now.tv_nsec / 1000000;
}

static void sleep_ms(long long ms) {
    struct timespec left = {.tv_sec = ms / 1000, .tv_nsec = ms % 1000 * 1000000};
    while (ms > 0 && syscall(SYS_nanosleep, &left, &left) != 0 && errno == EINTR) {
    }
}

// Reads the faults of the target's directory. Returns false if it has none.
static bool load_faults(struct target *target) {
    char name[PATH_MAX + 16];
    snprintf(name, sizeof name, "%.*s.faults", target->dir_length, target->path);
    int fd = open(name, O_RDONLY | O_CLOEXEC);
    if (fd < 0) {
        return false;
    }

    char line[1280] = {0};
    syscall(SYS_read, fd, line, sizeof line - 1);
    close(fd);

    struct faults *faults = &target->faults;
    return sscanf(line, "%lld %lld %lld %lld %lld %1023[^\n]", &faults->sync_ms, &faults->read_ms, &faults->stall_ms,
                  &faults->bad_start, &faults->bad_end, faults->bad_file) == 6;
}

// Finds the outermost directory with faults that `fd` is, or is in. Returns false if there is none.
static bool find_target(int fd, struct target *target) {
    const char *root = getenv("EBB_FAULTY_DISKS");
    struct stat status;
    if (root == NULL || fstat(fd, &status) != 0 || !(S_ISREG(status.st_mode) || S_ISDIR(status.st_mode))) {
        return false;
    }

    char link[32];
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    ssize_t length = readlink(link, target->path, sizeof target->path - 1);
    ssize_t root_length = strlen(root);
    if (length <= root_length || memcmp(target->path, root, root_length) != 0 || target->path[root_length] != '/') {
        return false;
    }
    target->path[length] = '\0';

    for (int end = root_length + 1; end <= length; end++) {
        bool ends_a_directory = end == length ? S_ISDIR(status.st_mode) : target->path[end] == '/';
        target->dir_length = end;
        if (ends_a_directory && load_faults(target)) {
            return true;
        }
    }
    return false;
}

// The time of the first call that met the stall. It is kept as the text of the symbolic link DIR.asked, because such a
// link is made in one step, and only by the first that tries.
static long long stall_began_ms(const struct target *target) {
    char name[PATH_MAX + 16];
    snprintf(name, sizeof name, "%.*s.asked", target->dir_length, target->path);
    long long now = now_ms();
    char text[32] = {0};
    if (readlink(name, text, sizeof text - 1) > 0) {
        return atoll(text);
    }

    snprintf(text, sizeof text, "%lld", now);
    bool has_lost_race = symlink(text, name) != 0 && errno == EEXIST;
    return has_lost_race ? stall_began_ms(target) : now;
}

// Waits until the stall is over. Returns false if the directory has no faults any more.
static bool wait_out_stall(struct target *target) {
    while (target->faults.stall_ms > 0 && now_ms() - stall_began_ms(target) < target->faults.stall_ms) {
        sleep_ms(STALL_POLL_MS);
        if (!load_faults(target)) {
            return false;
        }
    }
    return true;
}

static void before_sync(int fd) {
    struct target target;
    if (find_target(fd, &target) && wait_out_stall(&target)) {
        pthread_mutex_lock(&sync_turn);
        sleep_ms(target.faults.sync_ms);
        pthread_mutex_unlock(&sync_turn);
    }
}

static bool ends_with(const char *text, const char *end) {
    size_t text_length = strlen(text);
    size_t end_length = strlen(end);
    return text_length >= end_length && strcmp(text + text_length - end_length, end) == 0;
}

// Returns false if the read must fail. An `offset` of -1 stands for the file's own position.
static bool before_read(int fd, size_t count, long long offset) {
    struct target target;
    if (!find_target(fd, &target) || !wait_out_stall(&target)) {
        return true;
    }

    const struct faults *faults = &target.faults;
    sleep_ms(faults->read_ms);
    long long start = offset < 0 ? lseek(fd, 0, SEEK_CUR) : offset;
    bool touches_bad_bytes = start < faults->bad_end && start + (long long)count > faults->bad_start;
    return !(touches_bad_bytes && ends_with(target.path, faults->bad_file));
}

int fsync(int fd) {
    before_sync(fd);
    return syscall(SYS_fsync, fd);
}

int fdatasync(int fd) {
    before_sync(fd);
    return syscall(SYS_fdatasync, fd);
}

ssize_t read(int fd, void *buffer, size_t count) {
    if (!before_read(fd, count, -1)) {
        errno = EIO;
        return -1;
    }
    return syscall(SYS_read, fd, buffer, count);
}

ssize_t pread64(int fd, void *buffer, size_t count, off64_t offset) {
    if (!before_read(fd, count, offset)) {
        errno = EIO;
        return -1;
    }
    return syscall(SYS_pread64, fd, buffer, count, offset);
}

ssize_t pread(int fd, void *buffer, size_t count, off_t offset) {
    return pread64(fd, buffer, count, offset);
}

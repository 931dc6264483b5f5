/* Preloaded, it shows each write, sync, rename and removal to a hook, which may make it fail. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <stddef.h>
#include <sys/types.h>

/* Returns 0, or an errno. It gets a descriptor, or else a path. */
int (*disk_hook)(const char *call, int descriptor, const char *path);

static __thread int in_hook;

static int fails(const char *call, int descriptor, const char *path) {
    if (!disk_hook || in_hook) return 0;
    in_hook = 1;
    int failure = disk_hook(call, descriptor, path);
    in_hook = 0;
    if (failure) errno = failure;
    return failure;
}

#define WATCH(type, name, call, descriptor, path, parameters, arguments) \
    type name parameters { \
        if (fails(call, descriptor, path)) return -1; \
        return ((type(*) parameters)dlsym(RTLD_NEXT, #name))arguments; \
    }

WATCH(ssize_t, write, "write", d, NULL, (int d, const void *b, size_t n), (d, b, n))
WATCH(ssize_t, pwrite, "write", d, NULL, (int d, const void *b, size_t n, off_t o), (d, b, n, o))
WATCH(ssize_t, pwrite64, "write", d, NULL, (int d, const void *b, size_t n, off_t o), (d, b, n, o))
WATCH(int, ftruncate, "truncate", d, NULL, (int d, off_t n), (d, n))
WATCH(int, ftruncate64, "truncate", d, NULL, (int d, off_t n), (d, n))
WATCH(int, fsync, "sync", d, NULL, (int d), (d))
WATCH(int, fdatasync, "sync", d, NULL, (int d), (d))
WATCH(int, rename, "rename", -1, a, (const char *a, const char *b), (a, b))
WATCH(int, unlink, "unlink", -1, a, (const char *a), (a))

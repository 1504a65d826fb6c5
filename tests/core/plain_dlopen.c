/* CasADi loads IPOPT with RTLD_DEEPBIND, which the address sanitizer refuses. Preloaded, this leaves the flag out. */
#define _GNU_SOURCE
#include <dlfcn.h>

void *dlopen(const char *path, int flags) {
    void *(*next)(const char *, int) = dlsym(RTLD_NEXT, "dlopen");
    return next(path, flags & ~RTLD_DEEPBIND);
}

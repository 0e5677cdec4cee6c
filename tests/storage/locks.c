/* Makes file locks do nothing, as where they are local to a host, or with LOCKS=fail makes them fail. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

static int pretend(void) {
    if (strcmp(getenv("LOCKS"), "fail")) return 0;
    errno = ENOLCK;
    return -1;
}

int flock(int file, int operation) { return pretend(); }

static int control(const char *name, int file, int command, void *argument) {
    if (command == F_GETLK || command == F_OFD_GETLK) {
        ((struct flock *)argument)->l_type = F_UNLCK;
        return pretend();
    }
    if (command == F_SETLK || command == F_SETLKW || command == F_OFD_SETLK || command == F_OFD_SETLKW) return pretend();
    return ((int (*)(int, int, ...))dlsym(RTLD_NEXT, name))(file, command, argument);
}

#define WRAP(name) \
    int name(int file, int command, ...) { \
        va_list rest; \
        va_start(rest, command); \
        void *argument = va_arg(rest, void *); \
        va_end(rest); \
        return control(#name, file, command, argument); \
    }

WRAP(fcntl)
WRAP(fcntl64)

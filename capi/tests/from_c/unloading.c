// A plug-in host closes the library while its threads run, and then forks.

#define _POSIX_C_SOURCE 200809L

#include <shmtimer.h>

#include <assert.h>
#include <dlfcn.h>
#include <poll.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#define LOAD(library, function, name)                                                              \
    do {                                                                                           \
        void *address = dlsym(library, name);                                                      \
        assert(address);                                                                           \
        memcpy(&function, &address, sizeof address);                                               \
    } while (0)

int main(void) {
    int (*start)(const shmtimer_primary_options_t *, shmtimer_primary_t **);
    int (*stop)(shmtimer_primary_t *);
    shmtimer_primary_options_t options = {
        .size = sizeof options, .max_timers = 64, .flags = SHMTIMER_PRIMARY_NO_HUGE};
    shmtimer_primary_t *primary;
    int status;

    assert(!dlopen("libshmtimer.so", RTLD_NOW | RTLD_NOLOAD));
    void *library = dlopen("libshmtimer.so", RTLD_NOW);
    assert(library);
    LOAD(library, start, "shmtimer_primary_start");
    assert(start(&options, &primary) == 0);
    assert(dlclose(library) == 0);

    // Long enough for each thread to have run again.
    poll(NULL, 0, 200);
    if (fork() == 0) _exit(0);
    assert(wait(&status) > 0 && status == 0);

    library = dlopen("libshmtimer.so", RTLD_NOW);
    LOAD(library, stop, "shmtimer_primary_stop");
    assert(stop(primary) >= 0);
}

// What the C tests share. Each is a program that runs against a primary of its own, at the place
// that the environment names.

#define _GNU_SOURCE
#include <errno.h>
#include <shmtimer.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#define MS UINT64_C(1000000)
#define HOUR (3600000 * MS)
#define PATIENCE (20000 * MS)

#define EQ(found, wanted) equal((long long)(found), (long long)(wanted), #found, __FILE__, __LINE__)
#define OK(call) EQ(call, 0)
#define TRUE(claim) EQ(!!(claim), 1)
#define FAILS(call, code, words) (EQ(call, -(code)), TRUE(strstr(shmtimer_last_error(), words)))
#define ARM(...) (&(shmtimer_arm_t){.size = sizeof(shmtimer_arm_t), __VA_ARGS__})
#define POLL(...) (&(shmtimer_poll_t){.size = sizeof(shmtimer_poll_t), __VA_ARGS__})
#define ATTACH(...) \
    (&(shmtimer_attach_options_t){.size = sizeof(shmtimer_attach_options_t), __VA_ARGS__})
#define PRIMARY(...) \
    (&(shmtimer_primary_options_t){.size = sizeof(shmtimer_primary_options_t), __VA_ARGS__})

enum { CAPACITY = 4096 };

static shmtimer_primary_t *primary;
static shmtimer_client_t *client;

static inline void equal(long long found, long long wanted, const char *what, const char *file,
                         int line) {
    if (found != wanted) {
        fprintf(stderr, "%s:%d: %s is %lld, not %lld (last error: %s)\n", file, line, what, found,
                wanted, shmtimer_last_error());
        exit(1);
    }
}

static inline void set_up(void) {
    OK(shmtimer_primary_start(PRIMARY(.max_timers = CAPACITY, .flags = SHMTIMER_PRIMARY_NO_HUGE),
                              &primary));
    OK(shmtimer_primary_attach(primary, &client));
}

// The segment is removed only if closing the handles has let go of everything.
static inline int tear_down(void) {
    OK(shmtimer_detach(client));
    EQ(shmtimer_primary_stop(primary), 1);
    return 0;
}

static inline shmtimer_timer_id_t new_timer(void) {
    shmtimer_timer_id_t timer;
    OK(shmtimer_timer(client, &timer));
    return timer;
}

static inline shmtimer_slot_id_t new_slot(uint32_t kind) {
    shmtimer_slot_id_t slot;
    OK(shmtimer_alloc_slot(client, NULL, kind, &slot));
    return slot;
}

// An expiry handler that copies the expiry to its context.
static inline void keep(const shmtimer_expiry_t *expiry, void *copy) {
    *(shmtimer_expiry_t *)copy = *expiry;
}

// An expiry with what only its handler can ask for.
typedef struct {
    shmtimer_expiry_t expiry;
    int attempt, key_len;
    char key[SHMTIMER_MAX_KEY + 1];
} noted_t;

static inline void note(const shmtimer_expiry_t *expiry, void *copy) {
    noted_t *noted = copy;
    noted->expiry = *expiry;
    noted->attempt = shmtimer_expiry_attempt(expiry);
    noted->key_len = shmtimer_expiry_key(expiry, noted->key, sizeof noted->key);
}

static inline int status_of(pid_t child) {
    int status;
    EQ(waitpid(child, &status, 0), child);
    return status;
}

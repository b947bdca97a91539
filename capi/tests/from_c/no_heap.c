// Arming and cancelling use no heap, even to fail, and even as a thread's first calls.

#include "check.h"

#include <pthread.h>

void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t), *__libc_realloc(void *, size_t);

static _Thread_local long allocations;

void *malloc(size_t size) { return allocations++, __libc_malloc(size); }
void *calloc(size_t count, size_t size) { return allocations++, __libc_calloc(count, size); }
void *realloc(void *old, size_t size) { return allocations++, __libc_realloc(old, size); }

static void *churn(void *slot) {
    shmtimer_timer_id_t timers[CAPACITY];
    for (uint64_t i = 0; i < CAPACITY; i++) {
        timers[i] = new_timer();
        OK(shmtimer_alt_reset(client, *(shmtimer_slot_id_t *)slot, timers[i],
                              ARM(.time_ns = HOUR + i * 7919 % CAPACITY * MS), NULL));
    }
    for (int i = 0; i < CAPACITY; i++) {
        EQ(shmtimer_stop(client, timers[i]), SHMTIMER_STOP_CANCELLED);
        EQ(shmtimer_free_timer(client, timers[i]), SHMTIMER_STOP_NOT_PENDING);
        EQ(shmtimer_reset(client, timers[i], ARM(.arg = 0), NULL), -ESTALE);
    }
    EQ(allocations, 0);
    return NULL;
}

int main(void) {
    set_up();
    long before = allocations;
    char name[SHMTIMER_MAX_NAME + 1];
    EQ(shmtimer_callback_name(client, SHMTIMER_CALLBACK_DEFAULT, name, sizeof name), 7);
    TRUE(allocations > before); // So the library's allocations are seen.

    shmtimer_slot_id_t slot = new_slot(SHMTIMER_SLOT_SERVED);
    pthread_t thread;
    OK(pthread_create(&thread, NULL, churn, &slot));
    OK(pthread_join(thread, NULL));
    return tear_down();
}

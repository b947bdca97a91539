// Arming, stopping and polling.

#include "check.h"

#include <pthread.h>

static shmtimer_expiry_t got;

static int poll_at(shmtimer_slot_id_t slot, uint64_t now) {
    return shmtimer_alt_manage(client, slot, POLL(.now_ns = now), keep, &got);
}

static void a_bound_handler_runs_after_a_sleep_and_not_early(void) {
    shmtimer_slot_id_t plain;
    shmtimer_callback_id_t id;
    shmtimer_timer_id_t timer = new_timer();
    uint64_t start = shmtimer_now(), due;
    OK(shmtimer_plain_slot(client, &plain));
    OK(shmtimer_register_callback(client, "bound", &id));
    EQ(shmtimer_sleep(client, plain, NULL, 2 * MS), 0);
    TRUE(shmtimer_now() >= start + 2 * MS);
    OK(shmtimer_reset(client, timer, ARM(.callback = id), NULL));
    FAILS(shmtimer_manage(client), ENOENT, "bind");

    OK(shmtimer_bind(client, id, keep, &got));
    OK(shmtimer_reset(client, timer, ARM(.time_ns = 300 * MS, .callback = id, .arg = 7), &due));
    TRUE(due >= start + 300 * MS);
    EQ(shmtimer_sleep(client, plain, NULL, SHMTIMER_FOREVER), 1);
    EQ(shmtimer_manage(client), 1);
    TRUE(shmtimer_now() >= due && got.deadline_ns == due && got.size == sizeof got);
    TRUE(got.timer == timer && got.arg == 7 && got.callback == id && got.flags == 0);
}

static void a_timer_says_where_it_stands(void) {
    shmtimer_slot_id_t slot = new_slot(SHMTIMER_SLOT_CALLER_CLOCK), other = new_slot(0);
    shmtimer_timer_id_t timer = new_timer();
    uint64_t due;
    EQ(shmtimer_deadline(client, timer, &due), 0);
    EQ(shmtimer_next_deadline(client, slot, NULL, &due), 0);
    OK(shmtimer_alt_reset(client, slot, timer,
                          ARM(.when = SHMTIMER_WHEN_AT, .time_ns = 100), NULL));
    OK(shmtimer_alt_reset(client, slot, timer,
                          ARM(.when = SHMTIMER_WHEN_AFTER_PREVIOUS, .time_ns = 5), NULL));
    TRUE(shmtimer_deadline(client, timer, &due) == 1 && due == 105);
    due = 0;
    TRUE(shmtimer_next_deadline(client, slot, NULL, &due) == 1 && due == 105);
    EQ(poll_at(slot, 104), 0);
    EQ(shmtimer_pending(client, timer), 1);
    EQ(shmtimer_free_slot(client, slot), -EBUSY);
    FAILS(shmtimer_alt_stop(client, other, timer), EINVAL, "another slot");
    EQ(shmtimer_alt_stop_sync(client, other, timer), -EINVAL);
    EQ(shmtimer_alt_stop(client, slot, timer), SHMTIMER_STOP_CANCELLED);
    EQ(shmtimer_stop(client, timer), SHMTIMER_STOP_NOT_PENDING);
    EQ(shmtimer_pending(client, timer), 0);
    OK(shmtimer_reset(client, timer, ARM(.time_ns = UINT64_MAX), NULL));
    EQ(shmtimer_free_timer(client, timer), SHMTIMER_STOP_CANCELLED);
}

static void an_array_has_consecutive_ids(void) {
    shmtimer_slot_id_t slot = new_slot(SHMTIMER_SLOT_CALLER_CLOCK);
    shmtimer_timer_id_t first;
    FAILS(shmtimer_timer_array(client, 0, &first), EINVAL, "at least one");
    FAILS(shmtimer_timer_array(client, SIZE_MAX, &first), ENOSPC, "--max-timers");
    OK(shmtimer_timer_array(client, 3, &first));
    shmtimer_timer_id_t burst[] = {first + 2, UINT64_MAX};
    OK(shmtimer_prefetch(client, burst, 2));
    OK(shmtimer_prefetch(client, NULL, 0));
    FAILS(shmtimer_prefetch(client, NULL, 2), EINVAL, "null");
    OK(shmtimer_alt_reset(client, slot, first + 2, ARM(.when = SHMTIMER_WHEN_AT), NULL));
    TRUE(poll_at(slot, 1) == 1 && got.timer == first + 2);
    for (int n = 0; n < 3; n++)
        EQ(shmtimer_free_timer(client, first + n), SHMTIMER_STOP_NOT_PENDING);
}

// Ticks are due at 100, 110 and so on, and the first poll comes at 135.
static void a_late_timer_follows(uint8_t policy, uint64_t backlog, int expiries, uint64_t next) {
    shmtimer_slot_id_t slot = new_slot(SHMTIMER_SLOT_CALLER_CLOCK);
    shmtimer_timer_id_t timer = new_timer();
    shmtimer_stats_t stats = {.size = sizeof stats};
    uint64_t due, missed = 0;
    OK(shmtimer_alt_reset(client, slot, timer,
                          ARM(.when = SHMTIMER_WHEN_AT, .time_ns = 100, .period_ns = 10,
                              .missed_ticks = policy, .backlog_ns = backlog), NULL));
    while (poll_at(slot, 135) > 0) missed += got.missed;
    EQ(got.flags, SHMTIMER_EXPIRY_PERIODIC);
    EQ(missed, 4 - expiries);
    EQ(shmtimer_deadline(client, timer, &due), 1);
    EQ(due, next);
    OK(shmtimer_stats(client, slot, NULL, &stats));
    EQ(stats.fired, expiries);
    TRUE(stats.armed == 1 && stats.missed == missed && stats.waiting == 1 && stats.cancelled == 0);
}

static void add_up(shmtimer_timer_id_t timer, uint64_t arg, void *sum) {
    *(uint64_t *)sum += arg;
    EQ(shmtimer_free_timer(client, timer), SHMTIMER_STOP_NOT_PENDING);
}

static void a_poll_keeps_to_its_limit_and_stop_all_takes_the_rest(void) {
    shmtimer_slot_id_t slot = new_slot(SHMTIMER_SLOT_CALLER_CLOCK);
    shmtimer_lcores_t all = SHMTIMER_LCORES_ALL;
    shmtimer_timer_id_t timer;
    uint64_t sum = 0;
    for (uint64_t n = 1; n <= 5; n++)
        OK(shmtimer_arm_detached(client, slot, ARM(.when = SHMTIMER_WHEN_AT, .time_ns = n, .arg = n,
                                                   .flags = SHMTIMER_ARM_FREE_ON_DELIVERY),
                                 &timer));
    EQ(shmtimer_alt_manage(client, slot, POLL(.now_ns = 9, .limit = 2), keep, &got), 2);
    EQ(shmtimer_pending(client, got.timer), -ESTALE);
    EQ(shmtimer_stop_all(client, slot, &all, add_up, &sum), 3);
    EQ(sum, 3 + 4 + 5);
    OK(shmtimer_alt_reset(client, slot, new_timer(), ARM(.when = SHMTIMER_WHEN_AT), NULL));
    EQ(shmtimer_stop_all(client, slot, NULL, NULL, NULL), 1);
}

static void detach(const shmtimer_expiry_t *expiry, void *owner) {
    (void)expiry;
    OK(shmtimer_detach(owner));
}

static void detaching_even_in_a_handler_frees_only_owned_timers(void) {
    shmtimer_client_t *owner;
    shmtimer_timer_id_t owned, detached;
    OK(shmtimer_attach(NULL, &owner));
    OK(shmtimer_timer(owner, &owned));
    OK(shmtimer_detached_timer(owner, &detached));
    OK(shmtimer_bind(owner, SHMTIMER_CALLBACK_DEFAULT, detach, owner));
    OK(shmtimer_reset(owner, owned, ARM(.arg = 0), NULL));
    EQ(shmtimer_manage(owner), 1);
    EQ(shmtimer_free_timer(client, owned), -ESTALE);
    EQ(shmtimer_free_timer(client, detached), SHMTIMER_STOP_NOT_PENDING);
}

static shmtimer_slot_id_t busy_slot;
static shmtimer_client_t *hasty;

static void *meddle(void *expiry) {
    shmtimer_timer_id_t timer = ((shmtimer_expiry_t *)expiry)->timer;
    OK(strcmp(shmtimer_last_error(), ""));
    EQ(shmtimer_stop(hasty, timer), SHMTIMER_STOP_RUNNING);
    FAILS(shmtimer_reset(hasty, timer, ARM(.arg = 0), NULL), EBUSY, "delivering");
    uint64_t start = shmtimer_now();
    EQ(shmtimer_stop_sync(hasty, timer), -EBUSY);
    EQ(shmtimer_alt_stop_sync(hasty, busy_slot, timer), -EBUSY);
    EQ(shmtimer_reset_sync(hasty, timer, ARM(.arg = 0), NULL), -EBUSY);
    EQ(shmtimer_alt_reset_sync(hasty, busy_slot, timer, ARM(.arg = 0), NULL), -EBUSY);
    TRUE(shmtimer_now() - start >= 4 * 20 * MS);
    return NULL;
}

static void be_meddled_with(const shmtimer_expiry_t *expiry, void *context) {
    pthread_t thread;
    OK(pthread_create(&thread, context, meddle, (void *)expiry));
    OK(pthread_join(thread, NULL));
}

static void the_sync_forms_wait_for_a_delivery(void) {
    shmtimer_timer_id_t timer = new_timer();
    busy_slot = new_slot(SHMTIMER_SLOT_POLLED);
    OK(shmtimer_attach(ATTACH(.lock_timeout_ns = 20 * MS), &hasty));
    OK(shmtimer_alt_reset_sync(client, busy_slot, timer, ARM(.period_ns = HOUR), NULL));
    EQ(shmtimer_alt_manage(client, busy_slot, NULL, be_meddled_with, NULL), 1);
    EQ(shmtimer_alt_stop_sync(hasty, busy_slot, timer), SHMTIMER_STOP_CANCELLED);
    OK(shmtimer_reset_sync(hasty, timer, ARM(.time_ns = HOUR), NULL));
    EQ(shmtimer_stop_sync(hasty, timer), SHMTIMER_STOP_CANCELLED);
    OK(shmtimer_detach(hasty));
}

int main(void) {
    set_up();
    a_bound_handler_runs_after_a_sleep_and_not_early();
    a_timer_says_where_it_stands();
    an_array_has_consecutive_ids();
    a_late_timer_follows(SHMTIMER_MISSED_SKIP, 0, 1, 140);
    a_late_timer_follows(SHMTIMER_MISSED_DELAY, 0, 1, 145);
    a_late_timer_follows(SHMTIMER_MISSED_CATCH_UP, 0, 4, 140);
    a_late_timer_follows(SHMTIMER_MISSED_CATCH_UP, 1, 1, 140);
    a_poll_keeps_to_its_limit_and_stop_all_takes_the_rest();
    detaching_even_in_a_handler_frees_only_owned_timers();
    the_sync_forms_wait_for_a_delivery();
    return tear_down();
}

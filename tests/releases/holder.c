// Runs against an earlier release, whose format is FORMAT_VERSION. It leaves a timer in each state,
// prints the ids, and then stays in the middle of a delivery until it is killed.

#include <inttypes.h>
#include <shmtimer.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define DAY (UINT64_C(86400) * 1000000000)
// Deadlines mean the same on every boot: they are either long past, or this far ahead.
#define FAR (36500 * DAY)

#define OK(call) ((call) < 0 ? fprintf(stderr, #call ": %s\n", shmtimer_last_error()), exit(1) : (void)0)
#define AT(time, ...) \
    (&(shmtimer_arm_t){.size = sizeof(shmtimer_arm_t), .when = SHMTIMER_WHEN_AT, .time_ns = time, __VA_ARGS__})

static shmtimer_client_t *client;

static void name(const char *name, uint64_t id) { printf("%s=%" PRIx64 "\n", name, id); }

static void arm(const char *label, shmtimer_slot_id_t slot, const shmtimer_arm_t *arm) {
    shmtimer_timer_id_t timer;
    OK(shmtimer_arm_detached(client, slot, arm, &timer));
    name(label, timer);
}

static void await_queued(shmtimer_callback_id_t callback, uint64_t count) {
    shmtimer_stats_t stats = {.size = sizeof stats};
    while (stats.queued < count) {
        usleep(1000);
        OK(shmtimer_callback_stats(client, callback, &stats));
    }
}

static void hang(const shmtimer_expiry_t *expiry, void *context) {
    (void)context;
    name("delivering", expiry->timer);
    fflush(stdout);
    pause();
}

static void leave_adapter(void) {
    shmtimer_adapter_config_t config = {
        .size = sizeof config, .tick_ns = DAY, .max_timeout_ns = FAR, .capacity = 8};
    shmtimer_adapter_t *adapter;
    shmtimer_event_timer_t event = {0}, *burst = &event;
    size_t done;
    OK(shmtimer_adapter_create(client, "connections", &config, &adapter));
    OK(shmtimer_adapter_start(adapter));
    OK(shmtimer_event_timer_set(&event, 30000, 50, SHMTIMER_DESTINATION_ADAPTER));
    OK(shmtimer_adapter_arm_burst(adapter, &burst, 1, &done));
}

#if FORMAT_VERSION >= 2
static void arm_key(const char *key, shmtimer_slot_id_t slot, const shmtimer_arm_t *arm) {
    shmtimer_timer_id_t timer;
    OK(shmtimer_arm_key(client, slot, key, strlen(key), arm, &timer));
    name(key, timer);
}

static void give_back(const shmtimer_expiry_t *expiry, void *context) {
    (void)context;
    OK(shmtimer_give_back(expiry, 0));
}

static void leave_keys(shmtimer_slot_id_t served) {
    shmtimer_callback_id_t sessions;
    shmtimer_subscription_t *subscription;
    OK(shmtimer_register_callback(client, "sessions", &sessions));
    arm_key("retried", served, AT(50, .callback = sessions, .arg = 10));
    OK(shmtimer_subscribe(client, sessions, &subscription));
    for (int attempt = 1; attempt <= 2; attempt++)
        OK(shmtimer_recv(subscription, SHMTIMER_FOREVER, give_back, NULL));
    await_queued(sessions, 1);
    arm_key("daily", served,
            AT(FAR, .callback = sessions, .arg = 11, .period_ns = DAY,
               .missed_ticks = SHMTIMER_MISSED_CATCH_UP, .backlog_ns = 3 * DAY));
    arm_key("cancelled", served, AT(FAR, .callback = sessions));
    OK(shmtimer_cancel_key(client, sessions, "cancelled", strlen("cancelled")));
}
#endif

int main(void) {
    shmtimer_slot_id_t served, ticks, freed;
    shmtimer_callback_id_t jobs;
    shmtimer_timer_id_t timer;
    shmtimer_subscription_t *subscription;
    OK(shmtimer_attach(NULL, &client));
#if FORMAT_VERSION >= 2
    // Most of the timers then lie in a chunk.
    OK(shmtimer_resize(client, 100));
#endif
    OK(shmtimer_register_callback(client, "jobs", &jobs));
    OK(shmtimer_served_slot(client, &served));
    OK(shmtimer_alloc_slot(client, "ticks", SHMTIMER_SLOT_CALLER_CLOCK, &ticks));
    leave_adapter();
    OK(shmtimer_alloc_slot(client, "freed", SHMTIMER_SLOT_POLLED, &freed));
    OK(shmtimer_free_slot(client, freed));
    name("jobs", jobs);
    name("served", served);
    name("ticks", ticks);
    name("freed", freed);

    // The next timer takes this one's record.
    OK(shmtimer_detached_timer(client, &timer));
    OK(shmtimer_free_timer(client, timer));
    name("reused", timer);

    // One at a time, so that the queue's order is not that of the deadlines.
    arm("first", served, AT(40, .callback = jobs, .arg = 1));
    await_queued(jobs, 1);
    arm("second", served, AT(30, .callback = jobs, .arg = 2, .flags = SHMTIMER_ARM_FREE_ON_DELIVERY));
    await_queued(jobs, 2);
    arm("third", served, AT(10, .callback = jobs, .arg = 3, .period_ns = FAR));
    await_queued(jobs, 3);
    arm("fourth", served, AT(20, .callback = jobs, .arg = 4));
    await_queued(jobs, 4);

    arm("pending", served, AT(FAR, .callback = jobs, .arg = 5));
    arm("late", ticks, AT(300, .arg = 6));
    arm("periodic", ticks, AT(100, .arg = 7, .period_ns = 250));
    arm("early", ticks, AT(200, .arg = 8));
#if FORMAT_VERSION >= 2
    leave_keys(served);
#endif
    OK(shmtimer_detached_timer(client, &timer));
    name("idle", timer);
    OK(shmtimer_timer(client, &timer));
    OK(shmtimer_alt_reset(client, ticks, timer, AT(150, .arg = 9), NULL));
    name("owned", timer);
    OK(shmtimer_detached_timer(client, &timer));
    OK(shmtimer_free_timer(client, timer));
    name("stale", timer);

    OK(shmtimer_subscribe(client, jobs, &subscription));
    OK(shmtimer_recv(subscription, SHMTIMER_FOREVER, hang, NULL));
    return 1;
}

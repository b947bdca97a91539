// Subscriptions and event adapters.

#include "check.h"

#include <poll.h>
#include <pthread.h>
#include <signal.h>

static shmtimer_expiry_t got;

static void post(shmtimer_callback_id_t id, uint64_t count) {
    shmtimer_slot_id_t slot;
    shmtimer_stats_t stats = {.size = sizeof stats};
    OK(shmtimer_served_slot(client, &slot));
    for (uint64_t n = 1; n <= count; n++)
        OK(shmtimer_alt_reset(client, slot, new_timer(), ARM(.callback = id, .arg = n), NULL));
    for (; stats.queued < count; usleep(1000)) OK(shmtimer_callback_stats(client, id, &stats));
}

static void add_up(const shmtimer_expiry_t *const *expiries, size_t count, void *sum) {
    for (size_t i = 0; i < count; i++) *(uint64_t *)sum += expiries[i]->arg;
}

static void expiries_come_by_polling_batch_and_descriptor(void) {
    shmtimer_subscription_t *queue, *rival;
    uint64_t sum = 0, start = shmtimer_now();
    OK(shmtimer_subscribe(client, SHMTIMER_CALLBACK_DEFAULT, &queue));
    FAILS(shmtimer_subscribe(client, SHMTIMER_CALLBACK_DEFAULT, &rival), EBUSY, "subscribes");
    EQ(shmtimer_recv(queue, 0, keep, &got), 0);
    EQ(shmtimer_recv_batch(queue, 8, 5 * MS, add_up, &sum), 0);
    TRUE(shmtimer_now() - start >= 5 * MS);

    struct pollfd watched = {.fd = shmtimer_subscription_fd(queue), .events = POLLIN};
    EQ(poll(&watched, 1, 0), 0);
    post(SHMTIMER_CALLBACK_DEFAULT, 5);
    EQ(poll(&watched, 1, 20000), 1);
    EQ(shmtimer_recv(queue, 0, NULL, NULL), -EINVAL);
    EQ(shmtimer_recv_batch(queue, 0, 0, add_up, &sum), -EINVAL);
    EQ(shmtimer_recv(queue, 0, keep, &got), 1);
    EQ(shmtimer_recv_batch(queue, 3, 0, add_up, &sum), 3);
    EQ(shmtimer_recv_batch(queue, SIZE_MAX, SHMTIMER_FOREVER, add_up, &sum), 1);
    EQ(sum + got.arg, 15);
    EQ(shmtimer_recv(queue, 0, keep, &got), 0);
    EQ(poll(&watched, 1, 0), 0);
    OK(shmtimer_unsubscribe(queue));
}

static void die(const shmtimer_expiry_t *expiry, void *context) {
    (void)expiry, (void)context;
    raise(SIGKILL);
}

static void die_in_batch(const shmtimer_expiry_t *const *expiries, size_t count, void *context) {
    die(expiries[count - 1], context);
}

static void what_a_dead_handler_held_comes_again(const char *name, int count) {
    shmtimer_callback_id_t id;
    shmtimer_subscription_t *queue;
    OK(shmtimer_register_callback(client, name, &id));
    post(id, count);
    pid_t child = fork();
    if (child == 0) {
        OK(shmtimer_attach(NULL, &client));
        OK(shmtimer_subscribe(client, id, &queue));
        if (count == 1) shmtimer_recv(queue, 0, die, NULL);
        shmtimer_recv_batch(queue, count, 0, die_in_batch, NULL);
        _exit(1);
    }
    EQ(WTERMSIG(status_of(child)), SIGKILL);
    OK(shmtimer_subscribe(client, id, &queue));
    while (count--) {
        EQ(shmtimer_recv(queue, PATIENCE, keep, &got), 1);
        EQ(got.flags, SHMTIMER_EXPIRY_REDELIVERED);
    }
    EQ(shmtimer_recv(queue, 0, keep, &got), 0);
    OK(shmtimer_unsubscribe(queue));
}

static void *block(void *queue) {
    EQ(shmtimer_recv(queue, SHMTIMER_FOREVER, keep, &got), -EBADF);
    return NULL;
}

static void closing_frees_a_blocked_thread(void) {
    shmtimer_subscription_t *queue;
    pthread_t thread;
    OK(shmtimer_subscribe(client, SHMTIMER_CALLBACK_DEFAULT, &queue));
    OK(pthread_create(&thread, NULL, block, queue));
    usleep(50000);
    OK(shmtimer_unsubscribe(queue));
    OK(pthread_join(thread, NULL));
}

static void an_adapter_arms_cancels_and_delivers(void) {
    shmtimer_adapter_config_t config = {sizeof config, MS, HOUR + 1, 3, 0};
    shmtimer_adapter_config_t seen = {.size = sizeof seen};
    shmtimer_adapter_stats_t stats = {.size = sizeof stats};
    shmtimer_adapter_t *adapter, *found;
    shmtimer_subscription_t *events;
    shmtimer_event_timer_t timers[4] = {0}, *all[] = {timers, timers + 1, timers + 2, timers + 3};
    size_t done;
    uint64_t left;
    EQ(shmtimer_adapter_lookup(client, "idle", &found), -ENOENT);
    OK(shmtimer_adapter_create(client, "idle", &config, &adapter));
    OK(shmtimer_adapter_lookup(client, "idle", &found));
    OK(shmtimer_adapter_config(found, &seen));
    TRUE(seen.tick_ns == MS && seen.max_timeout_ns == HOUR && seen.capacity == 3 && !seen.periodic);
    OK(shmtimer_adapter_subscribe(found, &events));
    OK(shmtimer_adapter_close(found));

    EQ(shmtimer_adapter_state(adapter, timers), SHMTIMER_EVENT_NOT_ARMED);
    EQ(shmtimer_adapter_remaining_ticks(adapter, timers, &left), 0);
    EQ(shmtimer_adapter_cancel_burst(adapter, all, 1, &done), -ENOENT);
    EQ(shmtimer_adapter_arm_burst(adapter, all, 1, &done), -ERANGE);
    EQ(shmtimer_adapter_state(adapter, timers), SHMTIMER_EVENT_TOO_EARLY);
    EQ(shmtimer_adapter_arm_tmo_tick_burst(adapter, all, 1, UINT64_MAX, &done), -ERANGE);
    EQ(shmtimer_adapter_state(adapter, timers), SHMTIMER_EVENT_TOO_LATE);
    OK(shmtimer_event_timer_set(timers, 1, 0, 500));
    EQ(shmtimer_adapter_arm_burst(adapter, all, 1, &done), -ENOENT);
    EQ(shmtimer_adapter_state(adapter, timers), SHMTIMER_EVENT_BAD_DESTINATION);

    for (int i = 0; i < 4; i++)
        OK(shmtimer_event_timer_set(all[i], 2, 10 + i, SHMTIMER_DESTINATION_ADAPTER));
    FAILS(shmtimer_adapter_arm_tmo_tick_burst(adapter, all, 4, 900000, &done), ENOSPC, "full");
    EQ(done, 3);
    EQ(shmtimer_adapter_arm_burst(adapter, all, 1, &done), -EALREADY);
    EQ(shmtimer_adapter_state(adapter, timers), SHMTIMER_EVENT_ARMED);
    EQ(shmtimer_adapter_remaining_ticks(adapter, timers, &left), 1);
    TRUE(left > 2 && left <= 900000);
    OK(shmtimer_adapter_cancel_burst(adapter, all, 2, &done));
    EQ(done, 2);
    EQ(shmtimer_adapter_state(adapter, timers), SHMTIMER_EVENT_CANCELLED);

    OK(shmtimer_adapter_arm_burst(adapter, all + 3, 1, &done));
    EQ(shmtimer_recv(events, 10 * MS, keep, &got), 0);
    OK(shmtimer_adapter_start(adapter));
    EQ(shmtimer_recv(events, PATIENCE, keep, &got), 1);
    EQ(got.arg, 13);
    for (; !stats.fired; usleep(1000)) OK(shmtimer_adapter_stats(adapter, &stats));
    TRUE(stats.waiting == 1 && stats.fired == 1 && stats.queued == 0 && stats.ticks >= 10);

    FAILS(shmtimer_adapter_free(adapter), EINVAL, "stop it");
    OK(shmtimer_adapter_stop(adapter));
    OK(shmtimer_adapter_free(adapter));
    EQ(shmtimer_adapter_start(adapter), -ESTALE);
    OK(shmtimer_unsubscribe(events));
    OK(shmtimer_adapter_close(adapter));
}

int main(void) {
    set_up();
    expiries_come_by_polling_batch_and_descriptor();
    what_a_dead_handler_held_comes_again("one", 1);
    what_a_dead_handler_held_comes_again("batch", 3);
    closing_frees_a_blocked_thread();
    an_adapter_arms_cancels_and_delivers();
    return tear_down();
}

// Sharing work: among subscribers, among threads, and with a later attempt.

#include "check.h"

#include <pthread.h>
#include <signal.h>

static shmtimer_slot_id_t slot;
static shmtimer_subscription_t *queue;
static shmtimer_held_t *held;
static noted_t got;

// Has `count` expiries wait in the queue, with arguments from 1.
static void post(uint64_t count) {
    shmtimer_stats_t stats = {.size = sizeof stats};
    for (uint64_t n = 1; n <= count; n++)
        OK(shmtimer_arm_key(client, slot, &n, sizeof n,
                            ARM(.when = SHMTIMER_WHEN_AT, .time_ns = n, .arg = n), NULL));
    for (; stats.queued < count; usleep(1000))
        OK(shmtimer_callback_stats(client, SHMTIMER_CALLBACK_DEFAULT, &stats));
}

static void expect(uint64_t arg, uint32_t attempt) {
    EQ(shmtimer_recv(queue, PATIENCE, note, &got), 1);
    EQ(got.expiry.arg, arg);
    EQ(got.attempt, attempt);
    EQ(got.expiry.flags, attempt > 1 ? SHMTIMER_EXPIRY_REDELIVERED : 0);
}

static void expect_no_timers(void) {
    shmtimer_listing_t *listing;
    shmtimer_timer_info_t info = {.size = sizeof info};
    OK(shmtimer_list(client, &listing));
    EQ(shmtimer_listing_next(listing, &info), 0);
    OK(shmtimer_listing_close(listing));
}

static void on_another_thread(void *(*work)(void *), const void *arg) {
    pthread_t thread;
    OK(pthread_create(&thread, NULL, work, (void *)arg));
    OK(pthread_join(thread, NULL));
}

static void *fail_to_give_back(void *expiry) {
    FAILS(shmtimer_give_back(expiry, 0), EINVAL, "this thread");
    return NULL;
}

static void give_back(const shmtimer_expiry_t *expiry, void *delay) {
    note(expiry, &got);
    EQ(shmtimer_give_back(&got.expiry, 0), -EINVAL);
    EQ(shmtimer_give_back(expiry + 1, 0), -EINVAL);
    on_another_thread(fail_to_give_back, expiry);
    OK(shmtimer_give_back(expiry, *(uint64_t *)delay));
    FAILS(shmtimer_give_back(expiry, 0), EALREADY, "given back");
    EQ(shmtimer_hold(expiry, &held), -EALREADY);
}

static void hold(const shmtimer_expiry_t *expiry, void *context) {
    (void)context;
    OK(shmtimer_hold(expiry, &held));
    note(expiry, &got);
    EQ(got.key_len, sizeof(uint64_t));
    EQ(shmtimer_give_back(expiry, 0), -EALREADY);
}

static void an_expiry_given_back_comes_again(void) {
    post(2);
    EQ(shmtimer_recv(queue, 0, give_back, &(uint64_t){0}), 1);
    expect(2, 1);
    uint64_t start = shmtimer_now();
    EQ(shmtimer_recv(queue, 0, give_back, &(uint64_t){30 * MS}), 1);
    EQ(got.attempt, 2);
    expect(1, 3);
    TRUE(shmtimer_now() - start >= 30 * MS);
    expect_no_timers();
}

static void give_back_the_outer(const shmtimer_expiry_t *inner, void *outer) {
    EQ(inner->arg, 4);
    OK(shmtimer_give_back(outer, 0));
}

static void sort_out(const shmtimer_expiry_t *const *expiries, size_t count, void *context) {
    (void)context;
    EQ(count, 3);
    EQ(shmtimer_recv(queue, 0, give_back_the_outer, (void *)expiries[1]), 1);
    OK(shmtimer_hold(expiries[2], &held));
}

static void each_of_a_batch_has_its_own_end(void) {
    post(4);
    EQ(shmtimer_recv_batch(queue, 3, 0, sort_out, NULL), 3);
    expect(2, 2);
    EQ(shmtimer_recv(queue, 0, note, &got), 0);
    OK(shmtimer_held_give_back(held, 0));
    expect(3, 2);
    expect_no_timers();
}

static void fail_to_hold(const shmtimer_expiry_t *expiry, void *context) {
    (void)context;
    FAILS(shmtimer_hold(expiry, &held), EINVAL, "shmtimer_recv");
}

static void a_polled_expiry_cannot_be_held(void) {
    shmtimer_slot_id_t polled = new_slot(SHMTIMER_SLOT_POLLED);
    OK(shmtimer_arm_key(client, polled, "k", 1, ARM(.arg = 0), NULL));
    EQ(shmtimer_alt_manage(client, polled, NULL, fail_to_hold, NULL), 1);
}

static void *finish(void *delivery) {
    OK(shmtimer_held_finish(delivery));
    return NULL;
}

static void a_held_delivery_ends_once_on_any_thread(void) {
    uint64_t deadline, start = shmtimer_now();
    post(1);
    EQ(shmtimer_recv(queue, 0, hold, NULL), 1);
    EQ(shmtimer_stop(client, got.expiry.timer), SHMTIMER_STOP_RUNNING);
    OK(shmtimer_held_give_back(held, 30 * MS));
    shmtimer_held_t *closed = held;
    EQ(shmtimer_recv(queue, PATIENCE, hold, NULL), 1);
    TRUE(got.attempt == 2 && shmtimer_now() - start >= 30 * MS);
    FAILS(shmtimer_held_finish(closed), EBADF, "closed");
    EQ(shmtimer_capacity((void *)held), -EBADF);

    FAILS(shmtimer_held_reset(held, slot, NULL, NULL), EINVAL, "is null");
    EQ(shmtimer_held_finish(held), -EBADF);
    EQ(shmtimer_recv(queue, PATIENCE, hold, NULL), 1);
    EQ(got.attempt, 3);
    OK(shmtimer_held_reset(held, slot, ARM(.arg = 9), &deadline));
    EQ(shmtimer_recv(queue, PATIENCE, hold, NULL), 1);
    TRUE(got.attempt == 1 && got.expiry.arg == 9 && got.expiry.deadline_ns == deadline);

    OK(shmtimer_unsubscribe(queue));
    on_another_thread(finish, held);
    expect_no_timers();
}

static void shared_subscribers_take_over_from_a_dead_one(void) {
    shmtimer_subscription_t *other;
    OK(shmtimer_subscribe(client, SHMTIMER_CALLBACK_DEFAULT, &other));
    EQ(shmtimer_subscribe_shared(client, SHMTIMER_CALLBACK_DEFAULT, &queue), -EBUSY);
    OK(shmtimer_unsubscribe(other));
    OK(shmtimer_subscribe_shared(client, SHMTIMER_CALLBACK_DEFAULT, &queue));
    FAILS(shmtimer_subscribe(client, SHMTIMER_CALLBACK_DEFAULT, &other), EBUSY, "shared");
    post(2);
    expect(1, 1);
    pid_t child = fork();
    if (child == 0) {
        OK(shmtimer_attach(NULL, &client));
        OK(shmtimer_subscribe_shared(client, SHMTIMER_CALLBACK_DEFAULT, &other));
        EQ(shmtimer_recv(other, 0, hold, NULL), 1);
        raise(SIGKILL);
    }
    EQ(WTERMSIG(status_of(child)), SIGKILL);
    expect(2, 2);
    expect_no_timers();
    OK(shmtimer_unsubscribe(queue));
}

static void shared_subscriptions_run_out(void) {
    static shmtimer_subscription_t *many[1024];
    for (int i = 0; i < 1024; i++) OK(shmtimer_subscribe_shared(client, 0, &many[i]));
    pid_t child = fork();
    if (child == 0) {
        OK(shmtimer_unsubscribe(many[0])); // It frees a handle here, and nothing of the parent's.
        OK(shmtimer_attach(NULL, &client));
        FAILS(shmtimer_subscribe_shared(client, 0, &queue), ENOSPC, "1,024");
        OK(shmtimer_detach(client));
        raise(SIGKILL);
    }
    EQ(WTERMSIG(status_of(child)), SIGKILL);
    for (int i = 0; i < 1024; i++) OK(shmtimer_unsubscribe(many[i]));
}

static shmtimer_lcores_t used;

static void *note_lcore(void *spread) {
    shmtimer_timer_info_t info = {.size = sizeof info};
    shmtimer_timer_id_t timer;
    OK(shmtimer_timer(spread, &timer));
    OK(shmtimer_reset(spread, timer, ARM(.time_ns = HOUR), NULL));
    OK(shmtimer_timer_info(spread, timer, &info));
    used.bits[info.lcore / 64] |= UINT64_C(1) << info.lcore % 64;
    return NULL;
}

static void threads_are_spread_over_lcores(void) {
    shmtimer_client_t *spread;
    shmtimer_lcores_t lcores;
    OK(shmtimer_attach(ATTACH(.threads = 3), &spread));
    OK(shmtimer_lcores(spread, &lcores));
    EQ(__builtin_popcountll(lcores.bits[0]) + __builtin_popcountll(lcores.bits[1]), 3);
    for (int i = 0; i < 3; i++) on_another_thread(note_lcore, spread);
    OK(memcmp(&used, &lcores, sizeof used));
    OK(shmtimer_detach(spread));
}

static void an_adapter_can_count_unreceived_events(const char *name, uint64_t counts) {
    shmtimer_adapter_config_t config = {sizeof config, MS, HOUR, 1, 0};
    shmtimer_adapter_stats_t stats = {.size = sizeof stats};
    shmtimer_event_timer_t timers[2] = {0}, *all[] = {timers, timers + 1};
    shmtimer_adapter_t *adapter;
    size_t done;
    OK(shmtimer_adapter_create_with(client, name, &config, counts, &adapter));
    EQ(shmtimer_adapter_flags(adapter), counts);
    OK(shmtimer_adapter_start(adapter));
    for (int i = 0; i < 2; i++)
        OK(shmtimer_event_timer_set(all[i], 1, 0, SHMTIMER_DESTINATION_ADAPTER));
    OK(shmtimer_adapter_arm_burst(adapter, all, 1, &done));
    for (; stats.queued == 0 || stats.waiting != 0; usleep(1000))
        OK(shmtimer_adapter_stats(adapter, &stats));
    EQ(shmtimer_adapter_arm_burst(adapter, all + 1, 1, &done), counts ? -ENOSPC : 0);
    OK(shmtimer_adapter_stop(adapter));
    OK(shmtimer_adapter_free(adapter));
    OK(shmtimer_adapter_close(adapter));
}

int main(void) {
    set_up();
    OK(shmtimer_served_slot(client, &slot));
    OK(shmtimer_subscribe(client, SHMTIMER_CALLBACK_DEFAULT, &queue));
    an_expiry_given_back_comes_again();
    each_of_a_batch_has_its_own_end();
    a_polled_expiry_cannot_be_held();
    a_held_delivery_ends_once_on_any_thread();
    shared_subscribers_take_over_from_a_dead_one();
    shared_subscriptions_run_out();
    threads_are_spread_over_lcores();
    an_adapter_can_count_unreceived_events("counting", SHMTIMER_ADAPTER_COUNT_UNRECEIVED);
    an_adapter_can_count_unreceived_events("plain", 0);
    return tear_down();
}

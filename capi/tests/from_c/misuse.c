// Null pointers, closed handles, stale ids and structs of other sizes.

#include "check.h"

#define REFUSED(call) FAILS(call, EINVAL, "is null")

static shmtimer_slot_id_t slot;
static shmtimer_timer_id_t timer;
static shmtimer_callback_id_t id;
static shmtimer_subscription_t *queue;
static shmtimer_adapter_t *adapter;
static shmtimer_expiry_t got;
static shmtimer_stats_t stats = {.size = sizeof stats};
static shmtimer_adapter_config_t config = {sizeof config, MS, HOUR, 8, 1};
static shmtimer_event_timer_t event, *events[] = {&event, NULL};
static shmtimer_listing_t *listing;
static shmtimer_timer_info_t info = {.size = sizeof info};
static uint64_t number;
static size_t done;
static char name[8];

static void ignore(const shmtimer_expiry_t *const *expiries, size_t count, void *context) {
    (void)expiries, (void)count, (void)context;
}

static void slot_calls_give(int error, shmtimer_client_t *c, shmtimer_slot_id_t s) {
    EQ(shmtimer_free_slot(c, s), error);
    EQ(shmtimer_arm_detached(c, s, ARM(.arg = 0), &number), error);
    EQ(shmtimer_alt_reset(c, s, timer, ARM(.arg = 0), NULL), error);
    EQ(shmtimer_alt_reset_sync(c, s, timer, ARM(.arg = 0), NULL), error);
    EQ(shmtimer_arm_key(c, s, "k", 1, ARM(.arg = 0), NULL), error);
    EQ(shmtimer_arm_key_if_absent(c, s, "k", 1, ARM(.arg = 0), NULL), error);
    EQ(shmtimer_alt_stop(c, s, timer), error);
    EQ(shmtimer_alt_stop_sync(c, s, timer), error);
    EQ(shmtimer_stop_all(c, s, NULL, NULL, NULL), error);
    EQ(shmtimer_alt_manage(c, s, NULL, keep, &got), error);
    EQ(shmtimer_next_deadline(c, s, NULL, &number), error);
    EQ(shmtimer_sleep(c, s, NULL, 0), error);
    EQ(shmtimer_stats(c, s, NULL, &stats), error);
}

static void timer_calls_give(int error, shmtimer_client_t *c, shmtimer_timer_id_t t) {
    EQ(shmtimer_free_timer(c, t), error);
    EQ(shmtimer_reset(c, t, ARM(.arg = 0), NULL), error);
    EQ(shmtimer_reset_sync(c, t, ARM(.arg = 0), NULL), error);
    EQ(shmtimer_alt_reset(c, slot, t, ARM(.arg = 0), NULL), error);
    EQ(shmtimer_alt_stop(c, slot, t), error);
    EQ(shmtimer_stop(c, t), error);
    EQ(shmtimer_stop_sync(c, t), error);
    EQ(shmtimer_pending(c, t), error);
    EQ(shmtimer_timer_info(c, t, &info), error);
    EQ(shmtimer_deadline(c, t, &number), error);
}

static void callback_calls_give(int error, shmtimer_client_t *c, shmtimer_callback_id_t which) {
    EQ(shmtimer_callback_name(c, which, name, sizeof name), error);
    EQ(shmtimer_callback_stats(c, which, &stats), error);
    EQ(shmtimer_bind(c, which, keep, &got), error);
    EQ(shmtimer_subscribe(c, which, &queue), error);
    EQ(shmtimer_subscribe_shared(c, which, &queue), error);
    EQ(shmtimer_list_callback(c, which, &listing), error);
    EQ(shmtimer_find_key(c, which, "k", 1, &number), error);
    EQ(shmtimer_cancel_key(c, which, "k", 1), error);
    EQ(shmtimer_arm_key(c, slot, "k", 1, ARM(.callback = which), NULL), error);
    EQ(shmtimer_reset(c, timer, ARM(.callback = which), NULL), error);
}

static void client_calls_give(int error, shmtimer_client_t *c) {
    shmtimer_lcores_t held;
    slot_calls_give(error, c, slot);
    timer_calls_give(error, c, timer);
    callback_calls_give(error, c, id);
    EQ(shmtimer_detach(c), error);
    EQ(shmtimer_capacity(c), error);
    EQ(shmtimer_lcores(c, &held), error);
    EQ(shmtimer_lcore(c), error);
    EQ(shmtimer_enter(c, 0), error);
    EQ(shmtimer_has_primary(c), error);
    EQ(shmtimer_reclaim(c), error);
    EQ(shmtimer_plain_slot(c, &slot), error);
    EQ(shmtimer_served_slot(c, &slot), error);
    EQ(shmtimer_alloc_slot(c, "x", 0, &slot), error);
    EQ(shmtimer_find_slot(c, "x", &slot), error);
    EQ(shmtimer_find_or_alloc_slot(c, "x", 0, &slot), error);
    EQ(shmtimer_register_callback(c, "x", &id), error);
    EQ(shmtimer_find_callback(c, "x", &id), error);
    EQ(shmtimer_timer(c, &timer), error);
    EQ(shmtimer_detached_timer(c, &timer), error);
    EQ(shmtimer_manage(c), error);
    EQ(shmtimer_list(c, &listing), error);
    EQ(shmtimer_adapter_create(c, "x", &config, &adapter), error);
    EQ(shmtimer_adapter_lookup(c, "x", &adapter), error);
}

static void primary_calls_give(int error, shmtimer_primary_t *p) {
    EQ(shmtimer_primary_attach(p, &client), error);
    EQ(shmtimer_primary_info(p, &(shmtimer_primary_info_t){.size = 40}), error);
    EQ(shmtimer_primary_stop(p), error);
}

static void subscription_calls_give(int error, shmtimer_subscription_t *s) {
    EQ(shmtimer_recv(s, 0, keep, &got), error);
    EQ(shmtimer_recv_batch(s, 1, 0, ignore, NULL), error);
    EQ(shmtimer_subscription_fd(s), error);
    EQ(shmtimer_unsubscribe(s), error);
}

static void adapter_calls_give(int error, shmtimer_adapter_t *a) {
    EQ(shmtimer_adapter_start(a), error);
    EQ(shmtimer_adapter_stop(a), error);
    EQ(shmtimer_adapter_free(a), error);
    EQ(shmtimer_adapter_subscribe(a, &queue), error);
    EQ(shmtimer_adapter_config(a, &config), error);
    EQ(shmtimer_adapter_stats(a, &(shmtimer_adapter_stats_t){.size = 48}), error);
    EQ(shmtimer_adapter_arm_burst(a, events, 1, &done), error);
    EQ(shmtimer_adapter_arm_tmo_tick_burst(a, events, 1, 1, &done), error);
    EQ(shmtimer_adapter_cancel_burst(a, events, 1, &done), error);
    EQ(shmtimer_adapter_state(a, &event), error);
    EQ(shmtimer_adapter_remaining_ticks(a, &event, &number), error);
    EQ(shmtimer_adapter_close(a), error);
}

static void handle_calls_give(int error, void *handle) {
    client_calls_give(error, handle);
    primary_calls_give(error, handle);
    subscription_calls_give(error, handle);
    adapter_calls_give(error, handle);
    EQ(shmtimer_listing_next(handle, &info), error);
    EQ(shmtimer_listing_close(handle), error);
    EQ(shmtimer_held_finish(handle), error);
    EQ(shmtimer_held_give_back(handle, 0), error);
    EQ(shmtimer_held_reset(handle, slot, ARM(.arg = 0), NULL), error);
}

static void null_pointers_are_refused(void) {
    handle_calls_give(-EINVAL, NULL);
    REFUSED(shmtimer_attach(NULL, NULL));
    REFUSED(shmtimer_primary_start(NULL, NULL));
    REFUSED(shmtimer_primary_attach(primary, NULL));
    REFUSED(shmtimer_primary_info(primary, NULL));
    REFUSED(shmtimer_lcores(client, NULL));
    REFUSED(shmtimer_plain_slot(client, NULL));
    REFUSED(shmtimer_served_slot(client, NULL));
    REFUSED(shmtimer_alloc_slot(client, "x", 0, NULL));
    REFUSED(shmtimer_find_slot(client, NULL, &slot));
    REFUSED(shmtimer_find_or_alloc_slot(client, NULL, 0, &slot));
    REFUSED(shmtimer_register_callback(client, NULL, &id));
    REFUSED(shmtimer_register_callback(client, "x", NULL));
    REFUSED(shmtimer_find_callback(client, NULL, &id));
    REFUSED(shmtimer_find_callback(client, "x", NULL));
    REFUSED(shmtimer_callback_name(client, id, NULL, 64));
    REFUSED(shmtimer_timer(client, NULL));
    REFUSED(shmtimer_detached_timer(client, NULL));
    REFUSED(shmtimer_arm_detached(client, slot, NULL, &number));
    REFUSED(shmtimer_arm_detached(client, slot, ARM(.arg = 0), NULL));
    REFUSED(shmtimer_reset(client, timer, NULL, NULL));
    REFUSED(shmtimer_deadline(client, timer, NULL));
    REFUSED(shmtimer_alt_manage(client, slot, NULL, NULL, NULL));
    REFUSED(shmtimer_bind(client, id, NULL, NULL));
    REFUSED(shmtimer_next_deadline(client, slot, NULL, NULL));
    REFUSED(shmtimer_stats(client, slot, NULL, NULL));
    REFUSED(shmtimer_callback_stats(client, id, NULL));
    REFUSED(shmtimer_subscribe(client, id, NULL));
    REFUSED(shmtimer_subscribe_shared(client, id, NULL));
    REFUSED(shmtimer_arm_key(client, slot, NULL, 1, ARM(.arg = 0), NULL));
    REFUSED(shmtimer_arm_key(client, slot, "k", 1, NULL, NULL));
    REFUSED(shmtimer_arm_key_if_absent(client, slot, NULL, 1, ARM(.arg = 0), NULL));
    REFUSED(shmtimer_find_key(client, id, NULL, 1, &number));
    REFUSED(shmtimer_find_key(client, id, "k", 1, NULL));
    REFUSED(shmtimer_cancel_key(client, id, NULL, 1));
    REFUSED(shmtimer_timer_info(client, timer, NULL));
    REFUSED(shmtimer_list(client, NULL));
    REFUSED(shmtimer_list_callback(client, id, NULL));
    REFUSED(shmtimer_expiry_attempt(NULL));
    REFUSED(shmtimer_give_back(NULL, 0));
    REFUSED(shmtimer_hold(&got, NULL));
    REFUSED(shmtimer_recv(queue, 0, NULL, NULL));
    REFUSED(shmtimer_recv_batch(queue, 1, 0, NULL, NULL));
    REFUSED(shmtimer_adapter_create(client, NULL, &config, &adapter));
    REFUSED(shmtimer_adapter_create(client, "x", NULL, &adapter));
    REFUSED(shmtimer_adapter_create(client, "x", &config, NULL));
    REFUSED(shmtimer_adapter_lookup(client, NULL, &adapter));
    REFUSED(shmtimer_adapter_lookup(client, "x", NULL));
    REFUSED(shmtimer_adapter_subscribe(adapter, NULL));
    REFUSED(shmtimer_adapter_config(adapter, NULL));
    REFUSED(shmtimer_adapter_stats(adapter, NULL));
    REFUSED(shmtimer_event_timer_set(NULL, 1, 0, 0));
    REFUSED(shmtimer_adapter_arm_burst(adapter, NULL, 1, &done));
    REFUSED(shmtimer_adapter_cancel_burst(adapter, events, 1, NULL));
    REFUSED(shmtimer_adapter_arm_tmo_tick_burst(adapter, events, 2, 1, &done));
    REFUSED(shmtimer_adapter_state(adapter, NULL));
    REFUSED(shmtimer_adapter_remaining_ticks(adapter, NULL, &number));
    REFUSED(shmtimer_adapter_remaining_ticks(adapter, &event, NULL));
    EQ(shmtimer_find_slot(client, "x", &slot), -ENOENT);
    EQ(shmtimer_adapter_state(adapter, &event), SHMTIMER_EVENT_NOT_ARMED);
}

static void bad_values_are_refused(void) {
    shmtimer_client_t *c;
    shmtimer_primary_t *p;
    FAILS(shmtimer_attach(ATTACH(.flags = 2), &c), EINVAL, "flags");
    FAILS(shmtimer_attach(ATTACH(.file_prefix = "a/b"), &c), EINVAL, "prefix");
    FAILS(shmtimer_primary_start(PRIMARY(.flags = 8), &p), EINVAL, "flags");
    FAILS(shmtimer_primary_start(PRIMARY(.group = 1), &p), EINVAL, "group");
    FAILS(shmtimer_primary_start(PRIMARY(.service_lcores = "x"), &p), EINVAL, "core list");
    FAILS(shmtimer_primary_start(PRIMARY(.huge_dir = "x", .flags = SHMTIMER_PRIMARY_NO_HUGE), &p),
          EINVAL, "huge_dir");
    FAILS(shmtimer_attach(ATTACH(.threads = 129), &c), EINVAL, "128");
    FAILS(shmtimer_attach(ATTACH(.threads = 2, .lcores = "0"), &c), EINVAL, "not both");
    FAILS(shmtimer_arm_key(client, slot, "", 0, ARM(.arg = 0), NULL), EINVAL, "1 to 64");
    FAILS(shmtimer_find_key(client, id, "k", 65, &number), EINVAL, "1 to 64");
    FAILS(shmtimer_cancel_key(client, id, "k", SIZE_MAX), EINVAL, "1 to 64");
    FAILS(shmtimer_give_back(&got, 0), EINVAL, "this thread is handling");
    FAILS(shmtimer_expiry_key(&got, name, sizeof name), EINVAL, "this thread is handling");
    FAILS(shmtimer_adapter_create_with(client, "x", &config, 2, &adapter), EINVAL, "flags");
    FAILS(shmtimer_alloc_slot(client, "x", 3, &slot), EINVAL, "kind");
    FAILS(shmtimer_register_callback(client, "\xff", &id), EINVAL, "UTF-8");
    FAILS(shmtimer_reset(client, timer, ARM(.when = 3), NULL), EINVAL, "when");
    FAILS(shmtimer_reset(client, timer, ARM(.missed_ticks = 3), NULL), EINVAL, "missed_ticks");
    FAILS(shmtimer_reset(client, timer, ARM(.flags = 8), NULL), EINVAL, "flags");
    FAILS(shmtimer_reset(client, timer, ARM(.flags = 3), NULL), EINVAL, "excludes");
    FAILS(shmtimer_reset(client, timer, ARM(.lcore = 1), NULL), EINVAL, "ON_LCORE");
    FAILS(shmtimer_alt_manage(client, slot, POLL(.now_ns = 1), keep, &got), EINVAL, "now_ns");
    FAILS(shmtimer_adapter_arm_burst(adapter, events, SIZE_MAX, &done), EINVAL, "split");
}

static void stale_ids_are_refused(void) {
    shmtimer_slot_id_t old_slot = new_slot(SHMTIMER_SLOT_POLLED);
    shmtimer_timer_id_t old_timer = new_timer();
    OK(shmtimer_free_slot(client, old_slot));
    EQ(shmtimer_free_timer(client, old_timer), SHMTIMER_STOP_NOT_PENDING);
    new_slot(SHMTIMER_SLOT_POLLED);
    new_timer();
    slot_calls_give(-ESTALE, client, old_slot);
    timer_calls_give(-ESTALE, client, old_timer);
    timer_calls_give(-ESTALE, client, UINT64_MAX);
    callback_calls_give(-ENOENT, client, 400);
    callback_calls_give(-ENOENT, client, 512);
}

static void structs_from_a_later_release_work(void) {
    struct { shmtimer_arm_t known; uint64_t added; } arm = {.known = {.size = sizeof arm}};
    struct { shmtimer_stats_t known; uint64_t added; } sums = {{.size = sizeof sums}, 9};
    OK(shmtimer_alt_reset(client, slot, timer, &arm.known, NULL));
    OK(shmtimer_stats(client, slot, NULL, &sums.known));
    TRUE(sums.known.size == sizeof sums && sums.known.armed == 1 && sums.added == 0);
    arm.added = 1;
    FAILS(shmtimer_reset(client, timer, &arm.known, NULL), E2BIG, "newer");
    arm.known.size = 0;
    sums.known.size = SIZE_MAX;
    FAILS(shmtimer_reset(client, timer, &arm.known, NULL), EINVAL, "sizeof");
    FAILS(shmtimer_stats(client, slot, NULL, &sums.known), EINVAL, "sizeof");
}

// What follows the released fields is not the struct's, and is neither read nor written.
static void structs_from_the_first_release_work(void) {
    shmtimer_client_t *c;
    OK(shmtimer_attach(&(shmtimer_attach_options_t){.size = 64, .threads = 999}, &c));
    OK(shmtimer_detach(c));
    EQ(offsetof(shmtimer_attach_options_t, threads), 64);
    EQ(sizeof(shmtimer_adapter_config_t), 32);
    EQ(sizeof(shmtimer_expiry_t), 56);
}

static void a_closed_handle_stays_closed_when_its_place_is_reused(void) {
    static shmtimer_adapter_t *many[1024];
    shmtimer_adapter_t *closed = adapter;
    OK(shmtimer_adapter_free(adapter));
    OK(shmtimer_adapter_close(adapter));
    OK(shmtimer_adapter_create(client, "next", &config, &many[0]));
    for (int i = 1; i < 1024; i++) OK(shmtimer_adapter_lookup(client, "next", &many[i]));
    FAILS(shmtimer_adapter_lookup(client, "next", &adapter), EMFILE, "1024");
    handle_calls_give(-EBADF, closed);
    for (int i = 0; i < 1024; i++) OK(shmtimer_adapter_close(many[i]));
}

int main(void) {
    set_up();
    slot = new_slot(SHMTIMER_SLOT_POLLED);
    timer = new_timer();
    OK(shmtimer_subscribe(client, id, &queue));
    OK(shmtimer_adapter_create(client, "events", &config, &adapter));
    null_pointers_are_refused();
    bad_values_are_refused();
    stale_ids_are_refused();
    structs_from_a_later_release_work();
    structs_from_the_first_release_work();
    client_calls_give(-EBADF, (void *)queue);
    handle_calls_give(-EBADF, &stats);
    a_closed_handle_stays_closed_when_its_place_is_reused();
    OK(shmtimer_unsubscribe(queue));
    tear_down();
    handle_calls_give(-EBADF, queue);
    handle_calls_give(-EBADF, client);
    handle_calls_give(-EBADF, primary);
    return 0;
}

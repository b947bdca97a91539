// Primaries, clients, lcores and names.

#include "check.h"

#include <sched.h>

static void a_primary_is_described_kept_and_adopted(void) {
    const char *dir = getenv("SHMTIMER_RUNTIME_DIR");
    shmtimer_primary_t *other, *twin;
    shmtimer_client_t *user;
    shmtimer_timer_id_t timer;
    shmtimer_primary_info_t info = {.size = sizeof info};
    FAILS(shmtimer_attach(ATTACH(.file_prefix = "other"), &user), ENOENT, "shmtimer-other");
    uint64_t start = shmtimer_now();
    EQ(shmtimer_attach(ATTACH(.file_prefix = "other", .wait_ns = 20 * MS), &user), -ENOENT);
    TRUE(shmtimer_now() - start >= 20 * MS);

    OK(shmtimer_primary_start(PRIMARY(.file_prefix = "other", .runtime_dir = dir, .max_timers = 64,
                                      .group = getgid(), .wake_margin_ns = 1,
                                      .flags = SHMTIMER_PRIMARY_NO_HUGE | SHMTIMER_PRIMARY_GROUP),
                              &other));
    FAILS(shmtimer_primary_start(PRIMARY(.file_prefix = "other"), &twin), EEXIST, "already");
    OK(shmtimer_primary_info(other, &info));
    TRUE(info.capacity == 64 && !info.adopted && !info.huge_page_size);
    TRUE(info.service_lcores.bits[0] == 0 && info.service_lcores.bits[1] == UINT64_C(1) << 63);

    OK(shmtimer_attach(ATTACH(.file_prefix = "other", .flags = SHMTIMER_ATTACH_PREFAULT), &user));
    EQ(shmtimer_capacity(user), 64);
    for (int i = 0; i < 64; i++) OK(shmtimer_timer(user, &timer));
    FAILS(shmtimer_timer(user, &timer), ENOSPC, "--max-timers");
    OK(shmtimer_resize(user, 65));
    OK(shmtimer_timer(user, &timer));
    FAILS(shmtimer_resize(user, 0), EINVAL, "from 1 to");
    EQ(shmtimer_has_primary(user), 1);
    EQ(shmtimer_primary_stop(other), 0);
    EQ(shmtimer_has_primary(user), 0);

    pid_t child = fork();
    if (child == 0) _exit(shmtimer_attach(ATTACH(.file_prefix = "other"), &user) != 0);
    OK(status_of(child));
    EQ(shmtimer_reclaim(user), 1);

    OK(shmtimer_primary_start(PRIMARY(.file_prefix = "other", .flags = SHMTIMER_PRIMARY_BUSY_POLL),
                              &other));
    OK(shmtimer_primary_info(other, &info));
    TRUE(info.capacity == 65 && info.adopted);
    EQ(shmtimer_primary_stop(other), 0);
    OK(shmtimer_primary_start(PRIMARY(.file_prefix = "other", .grow_to = 99), &other));
    while (shmtimer_capacity(user) != 99) TRUE(shmtimer_now() - start < 60000 * MS);
    OK(shmtimer_detach(user));
    EQ(shmtimer_primary_stop(other), 1);
}

static void a_core_list_is_held_entered_and_armed_on(void) {
    char cores[32];
    int cpu = sched_getcpu();
    snprintf(cores, sizeof cores, "(5,70)@%d", cpu);
    shmtimer_client_t *pinned, *rival;
    shmtimer_lcores_t held;
    cpu_set_t cpus;
    OK(shmtimer_attach(ATTACH(.lcores = cores), &pinned));
    FAILS(shmtimer_attach(ATTACH(.lcores = cores), &rival), EBUSY, "lcore 5");
    FAILS(shmtimer_attach(ATTACH(.lcores = "1-"), &rival), EINVAL, "core list");
    OK(sched_getaffinity(0, sizeof cpus, &cpus));
    TRUE(CPU_COUNT(&cpus) == 1 && CPU_ISSET(cpu, &cpus));
    OK(shmtimer_lcores(pinned, &held));
    TRUE(held.bits[0] == 1 << 5 && held.bits[1] == 1 << 6);
    EQ(shmtimer_lcore(pinned), 5);
    OK(shmtimer_enter(pinned, 70));
    EQ(shmtimer_lcore(pinned), 70);
    FAILS(shmtimer_enter(pinned, 6), EINVAL, "not 6");
    FAILS(shmtimer_enter(pinned, 256 + 5), EINVAL, "261");

    shmtimer_slot_id_t slot = new_slot(SHMTIMER_SLOT_POLLED);
    shmtimer_timer_id_t timer = new_timer();
    shmtimer_expiry_t got;
    OK(shmtimer_alt_reset(client, slot, timer,
                          ARM(.flags = SHMTIMER_ARM_ON_LCORE, .lcore = 70), NULL));
    EQ(shmtimer_alt_manage(client, slot, NULL, keep, &got), 0);
    EQ(shmtimer_alt_manage(client, slot, POLL(.lcores = &held), keep, &got), 1);
    EQ(got.lcore, 70);
    for (int turn = 0; turn < 2; turn++) {
        OK(shmtimer_alt_reset(pinned, slot, timer, ARM(.flags = SHMTIMER_ARM_ON_ANY), NULL));
        EQ(shmtimer_alt_manage(client, slot, POLL(.lcores = &held), keep, &got), 1);
        EQ(got.lcore, turn ? 70 : 5);
    }
    FAILS(shmtimer_reset(client, timer, ARM(.flags = SHMTIMER_ARM_ON_LCORE, .lcore = 9), NULL),
          ENOENT, "lcore 9");
    OK(shmtimer_detach(pinned));
}

static void slots_and_callback_ids_are_found_by_name(void) {
    shmtimer_slot_id_t slot, again;
    FAILS(shmtimer_find_slot(client, "rto", &slot), ENOENT, "rto");
    OK(shmtimer_find_or_alloc_slot(client, "rto", SHMTIMER_SLOT_POLLED, &slot));
    OK(shmtimer_find_slot(client, "rto", &again));
    EQ(again, slot);
    EQ(shmtimer_alloc_slot(client, "rto", SHMTIMER_SLOT_POLLED, &again), -EEXIST);
    EQ(shmtimer_find_or_alloc_slot(client, "rto", SHMTIMER_SLOT_SERVED, &again), -EINVAL);
    OK(shmtimer_free_slot(client, slot));
    EQ(shmtimer_find_slot(client, "rto", &slot), -ENOENT);

    shmtimer_callback_id_t id, same;
    char name[SHMTIMER_MAX_NAME + 1];
    EQ(shmtimer_find_callback(client, "tick", &id), -ENOENT);
    OK(shmtimer_register_callback(client, "tick", &id));
    OK(shmtimer_find_callback(client, "tick", &same));
    EQ(same, id);
    FAILS(shmtimer_callback_name(client, id, name, 4), ERANGE, "5 bytes");
    EQ(shmtimer_callback_name(client, id, name, 5), 4);
    OK(strcmp(name, "tick"));
}

static void a_forked_child_can_only_close_its_parents_handles(void) {
    shmtimer_timer_id_t timer = new_timer();
    OK(shmtimer_reset(client, timer, ARM(.time_ns = HOUR), NULL));
    pid_t child = fork();
    if (child == 0) {
        alarm(20);
        FAILS(shmtimer_stop(client, timer), ECHILD, "fork");
        OK(shmtimer_detach(client));
        EQ(shmtimer_primary_stop(primary), 0);
        _exit(0);
    }
    OK(status_of(child));
    EQ(shmtimer_pending(client, timer), 1);
    EQ(shmtimer_has_primary(client), 1);
}

int main(void) {
    OK(strcmp(shmtimer_last_error(), ""));
    set_up();
    a_primary_is_described_kept_and_adopted();
    slots_and_callback_ids_are_found_by_name();
    a_forked_child_can_only_close_its_parents_handles();
    a_core_list_is_held_entered_and_armed_on();
    return tear_down();
}

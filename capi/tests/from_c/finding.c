// Keys and listings.

#include "check.h"

#include <signal.h>
#include <sys/resource.h>

static shmtimer_slot_id_t slot;
static shmtimer_callback_id_t sessions;
static shmtimer_timer_info_t info = {.size = sizeof info};
static noted_t got;

#define LATER(...) ARM(.time_ns = HOUR, .callback = sessions, __VA_ARGS__)

// It comes first, while the segment has no memory for keys.
static void a_key_that_gets_no_memory_is_refused(void) {
    struct rlimit usual, tiny;
    OK(getrlimit(RLIMIT_FSIZE, &usual));
    tiny = (struct rlimit){4096, usual.rlim_max};
    OK(setrlimit(RLIMIT_FSIZE, &tiny));
    int result = shmtimer_arm_key(client, slot, "k", 1, LATER(.arg = 0), NULL);
    OK(setrlimit(RLIMIT_FSIZE, &usual));
    FAILS(result, ENOSPC, "another key");
}

static void a_key_outlives_its_process(void) {
    shmtimer_timer_id_t found, same;
    pid_t child = fork();
    if (child == 0) {
        EQ(shmtimer_arm_key(client, slot, "ann", 3, LATER(.arg = 1), NULL), -ECHILD);
        OK(shmtimer_attach(NULL, &client));
        OK(shmtimer_arm_key(client, slot, "ann", 3, LATER(.arg = 1), NULL));
        raise(SIGKILL);
    }
    EQ(WTERMSIG(status_of(child)), SIGKILL);
    TRUE(shmtimer_reclaim(client) >= 0);
    OK(shmtimer_find_key(client, sessions, "ann", 3, &found));
    FAILS(shmtimer_find_key(client, sessions, "ann", 2, &same), ENOENT, "no timer has that key");
    EQ(shmtimer_find_key(client, SHMTIMER_CALLBACK_DEFAULT, "ann", 3, &same), -ENOENT);

    EQ(shmtimer_arm_key_if_absent(client, slot, "ann", 3, LATER(.arg = 2), &same), 0);
    OK(shmtimer_timer_info(client, same, &info));
    TRUE(same == found && info.arg == 1 && info.owner == 0 && info.key_len == 3);
    TRUE(!strcmp(info.key, "ann") && info.flags == SHMTIMER_INFO_FREE_ON_DELIVERY);
    OK(shmtimer_arm_key(client, slot, "ann", 3, LATER(.arg = 3), &same));
    OK(shmtimer_timer_info(client, found, &info));
    TRUE(same == found && info.arg == 3);

    EQ(shmtimer_cancel_key(client, sessions, "ann", 3), SHMTIMER_STOP_CANCELLED);
    EQ(shmtimer_cancel_key(client, sessions, "ann", 3), SHMTIMER_STOP_NOT_PENDING);
    EQ(shmtimer_timer_info(client, found, &info), -ESTALE);
    EQ(shmtimer_arm_key_if_absent(client, slot, "ann", 3, LATER(.arg = 4), NULL), 1);
    EQ(shmtimer_cancel_key(client, sessions, "ann", 3), SHMTIMER_STOP_CANCELLED);
}

static void append(const shmtimer_expiry_t *expiry, void *next) {
    noted_t *noted = (*(noted_t **)next)++;
    note(expiry, noted);
    FAILS(shmtimer_expiry_key(expiry, noted->key, noted->key_len), ERANGE, "give more");
    FAILS(shmtimer_expiry_key(expiry, NULL, 65), EINVAL, "is null");
    FAILS(shmtimer_expiry_attempt(&noted->expiry), EINVAL, "not a copy");
}

static void an_expiry_has_its_key_however_it_comes(void) {
    char key[SHMTIMER_MAX_KEY + 1] = {0};
    shmtimer_subscription_t *queue;
    shmtimer_slot_id_t plain;
    shmtimer_timer_id_t found, unkeyed = new_timer();
    memset(key, 0xff, SHMTIMER_MAX_KEY);
    key[5] = 0;
    OK(shmtimer_subscribe(client, sessions, &queue));
    OK(shmtimer_arm_key(client, slot, key, SHMTIMER_MAX_KEY, ARM(.callback = sessions), NULL));
    EQ(shmtimer_recv(queue, PATIENCE, note, &got), 1);
    TRUE(got.key_len == SHMTIMER_MAX_KEY && !memcmp(got.key, key, sizeof key) && got.attempt == 1);
    EQ(shmtimer_find_key(client, sessions, key, SHMTIMER_MAX_KEY, &found), -ENOENT);
    OK(shmtimer_unsubscribe(queue));

    OK(shmtimer_plain_slot(client, &plain));
    OK(shmtimer_bind(client, sessions, note, &got));
    OK(shmtimer_arm_key(client, plain, "bound", 5, ARM(.callback = sessions), NULL));
    EQ(shmtimer_manage(client), 1);
    TRUE(got.key_len == 5 && !strcmp(got.key, "bound") && got.attempt == 1);

    // Nothing of one key is left in the next expiry of the same poll.
    noted_t all[3], *next = all;
    OK(shmtimer_arm_key(client, plain, "long", 4, ARM(.when = SHMTIMER_WHEN_AT, .time_ns = 1), NULL));
    OK(shmtimer_arm_key(client, plain, "s", 1, ARM(.when = SHMTIMER_WHEN_AT, .time_ns = 2), NULL));
    OK(shmtimer_reset(client, unkeyed, ARM(.when = SHMTIMER_WHEN_AT, .time_ns = 3), NULL));
    EQ(shmtimer_alt_manage(client, plain, NULL, append, &next), 3);
    TRUE(!strcmp(all[0].key, "long") && !strcmp(all[1].key, "s") && !strcmp(all[2].key, ""));
    TRUE(all[0].key_len == 4 && all[1].key_len == 1 && all[2].key_len == 0);
    EQ(shmtimer_free_timer(client, unkeyed), SHMTIMER_STOP_NOT_PENDING);
}

static void expect_running(const shmtimer_expiry_t *expiry, void *context) {
    (void)context;
    OK(shmtimer_timer_info(client, expiry->timer, &info));
    EQ(info.stage, SHMTIMER_STAGE_RUNNING);
}

static void an_id_gives_its_arming(void) {
    shmtimer_timer_id_t timer = new_timer();
    shmtimer_subscription_t *queue;
    uint64_t deadline;
    OK(shmtimer_timer_info(client, timer, &info));
    TRUE(info.id == timer && info.stage == SHMTIMER_STAGE_IDLE && info.key_len == 0);
    TRUE(info.flags == SHMTIMER_INFO_NEVER_ARMED && info.owner == (uint32_t)getpid());

    OK(shmtimer_alt_reset(client, slot, timer,
                          LATER(.arg = 7, .period_ns = 5 * MS, .backlog_ns = 9 * MS,
                                .missed_ticks = SHMTIMER_MISSED_CATCH_UP),
                          &deadline));
    OK(shmtimer_timer_info(client, timer, &info));
    TRUE(info.stage == SHMTIMER_STAGE_WAITING && info.deadline_ns == deadline && info.flags == 0);
    TRUE(info.callback == sessions && info.arg == 7 && info.slot == slot);
    TRUE(info.period_ns == 5 * MS && info.backlog_ns == 9 * MS);
    EQ(info.missed_ticks, SHMTIMER_MISSED_CATCH_UP);
    EQ(info.lcore, shmtimer_lcore(client));

    OK(shmtimer_alt_reset(client, slot, timer, ARM(.callback = sessions), NULL));
    for (; info.stage != SHMTIMER_STAGE_QUEUED; usleep(1000))
        OK(shmtimer_timer_info(client, timer, &info));
    OK(shmtimer_subscribe(client, sessions, &queue));
    EQ(shmtimer_recv(queue, PATIENCE, expect_running, NULL), 1);
    OK(shmtimer_unsubscribe(queue));
    EQ(shmtimer_free_timer(client, timer), SHMTIMER_STOP_NOT_PENDING);
}

static int free_listed(shmtimer_listing_t *listing) {
    int count = 0, more;
    for (; (more = shmtimer_listing_next(listing, &info)) == 1; count++)
        TRUE(shmtimer_free_timer(client, info.id) >= 0);
    OK(more);
    OK(shmtimer_listing_next(listing, &info));
    OK(shmtimer_listing_close(listing));
    EQ(shmtimer_listing_next(listing, &info), -EBADF);
    return count;
}

static void a_leaked_pool_is_listed_and_freed(void) {
    shmtimer_listing_t *listing;
    shmtimer_timer_id_t timer;
    for (int n = 0; n < 10; n++)
        OK(shmtimer_arm_key(client, slot, &n, sizeof n, LATER(.arg = 0), NULL));
    for (int n = 10; n < CAPACITY; n++) OK(shmtimer_detached_timer(client, &timer));
    FAILS(shmtimer_arm_key(client, slot, "k", 1, LATER(.arg = 0), NULL), ENOSPC, "free some");

    OK(shmtimer_list_callback(client, sessions, &listing));
    // A call that is refused skips no timer.
    FAILS(shmtimer_listing_next(listing, NULL), EINVAL, "is null");
    FAILS(shmtimer_listing_next(listing, &(shmtimer_timer_info_t){0}), EINVAL, "sizeof");
    EQ(free_listed(listing), 10);
    OK(shmtimer_list(client, &listing));
    EQ(free_listed(listing), CAPACITY - 10);
    OK(shmtimer_list(client, &listing));
    EQ(free_listed(listing), 0);
}

int main(void) {
    set_up();
    OK(shmtimer_served_slot(client, &slot));
    OK(shmtimer_register_callback(client, "sessions", &sessions));
    a_key_that_gets_no_memory_is_refused();
    a_key_outlives_its_process();
    an_expiry_has_its_key_however_it_comes();
    an_id_gives_its_arming();
    a_leaked_pool_is_listed_and_freed();
    return tear_down();
}

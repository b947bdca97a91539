// It starts on a segment that an earlier release made.

#include "check.h"

int main(void) {
    shmtimer_callback_id_t jobs;
    shmtimer_stats_t stats = {.size = sizeof stats};
    FAILS(shmtimer_attach(NULL, &client), EPROTO, "start this release's primary");
    OK(shmtimer_primary_start(NULL, &primary));
    OK(shmtimer_attach(NULL, &client));
    OK(shmtimer_find_callback(client, "jobs", &jobs));
    OK(shmtimer_callback_stats(client, jobs, &stats));
    EQ(stats.armed, 5);
    TRUE(stats.queued >= 3);
    return 0;
}

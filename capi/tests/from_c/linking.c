// Valid as C and as C++, with the header first so that it must stand alone.

#include <shmtimer.h>

#include <assert.h>
#include <errno.h>

// Programs built against the first release have these sizes for ever.
static_assert(sizeof(shmtimer_lcores_t) == 16, "fixed");
static_assert(sizeof(shmtimer_event_timer_t) == 64, "fixed");

int main(void) {
    shmtimer_lcores_t all = SHMTIMER_LCORES_ALL;
    return shmtimer_sleep(NULL, 0, &all, SHMTIMER_FOREVER) != -EINVAL;
}

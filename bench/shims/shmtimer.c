/* A poller, written against shmtimer.h. See src/peers/shmtimer_c.rs. */
#include <stdbool.h>

#include "libshmtimer.h"

static shmtimer_slot_id_t slot;
static shmtimer_timer_id_t first_timer;

static shmtimer_lcores_t held;
static const shmtimer_poll_t all_held = { .size = sizeof(all_held), .lcores = &held };
/* Null with one list, as a program that polls only its own would pass. */
static const shmtimer_poll_t *polled;

/* `lcores` names the first `lists` of them. Returns null, or what went wrong. */
const char *bench_c_open(const char *path, const char *prefix, const char *lcores, size_t count,
			 size_t lists)
{
	const char *error = attach(path, prefix, lcores);

	if (error != NULL)
		return error;
	if (library.timer_array(client, count, &first_timer) < 0 ||
	    library.find_or_alloc_slot(client, "bench", SHMTIMER_SLOT_POLLED, &slot) < 0)
		return library.last_error();
	for (size_t list = 0; list < lists; list++)
		held.bits[list / 64] |= UINT64_C(1) << list % 64;
	polled = lists > 1 ? &all_held : NULL;
	return NULL;
}

void bench_c_close(void)
{
	checked(library.detach(client));
}

void bench_c_arm(uint32_t timer, uint8_t when, uint64_t time)
{
	shmtimer_arm_t arm = {
		.size = sizeof(arm),
		.when = when,
		.time_ns = time,
		.arg = timer,
	};

	checked(library.alt_reset(client, slot, first_timer + timer, &arm, NULL));
}

void bench_c_arm_on(uint32_t list, uint32_t timer, uint64_t deadline, uint64_t period)
{
	shmtimer_arm_t arm = {
		.size = sizeof(arm),
		.when = SHMTIMER_WHEN_AT,
		.time_ns = deadline,
		.period_ns = period,
		.missed_ticks = period > 0 ? SHMTIMER_MISSED_CATCH_UP : SHMTIMER_MISSED_SKIP,
		.arg = timer,
		.flags = SHMTIMER_ARM_ON_LCORE,
		.lcore = list,
	};

	checked(library.alt_reset(client, slot, first_timer + timer, &arm, NULL));
}

void bench_c_cancel(uint32_t timer)
{
	checked(library.alt_stop(client, slot, first_timer + timer));
}

void bench_c_prefetch(const uint32_t *timers, size_t count)
{
	shmtimer_timer_id_t ids[count];

	for (size_t i = 0; i < count; i++)
		ids[i] = first_timer + timers[i];
	checked(library.prefetch(client, ids, count));
}

bool bench_c_pending(uint32_t timer)
{
	return checked(library.pending(client, first_timer + timer));
}

static void note_next(const shmtimer_expiry_t *expiry, void *next)
{
	*(*(uint32_t **)next)++ = expiry->arg;
}

size_t bench_c_poll(uint32_t *fired)
{
	return checked(library.alt_manage(client, slot, polled, note_next, &fired));
}

/* One libev loop and its timers. See src/peers/libev.rs. */
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>

#include <ev.h>

static struct ev_loop *loop;
static ev_timer *timers;
static uint32_t *next_fired;

static void note_fired(struct ev_loop *from, ev_timer *timer, int events)
{
	(void)from;
	(void)events;
	*next_fired++ = timer - timers;
}

bool bench_ev_open(size_t count)
{
	loop = ev_loop_new(EVFLAG_AUTO);
	timers = calloc(count, sizeof(*timers));
	if (loop == NULL || timers == NULL)
		return false;
	for (size_t i = 0; i < count; i++)
		ev_init(&timers[i], note_fired);
	return true;
}

void bench_ev_arm(uint32_t timer, double seconds)
{
	ev_now_update(loop);
	timers[timer].repeat = seconds;
	ev_timer_again(loop, &timers[timer]);
	/* libev reads this again on expiry, where zero makes the timer a one-shot. */
	timers[timer].repeat = 0;
}

void bench_ev_cancel(uint32_t timer)
{
	ev_timer_stop(loop, &timers[timer]);
}

void bench_ev_prefetch(uint32_t timer)
{
	__builtin_prefetch(&timers[timer], 0, 2);
	__builtin_prefetch((const char *)&timers[timer + 1] - 1, 0, 2);
}

bool bench_ev_pending(uint32_t timer)
{
	return ev_is_active(&timers[timer]);
}

size_t bench_ev_poll(uint32_t *fired)
{
	next_fired = fired;
	ev_run(loop, EVRUN_NOWAIT);
	return next_fired - fired;
}

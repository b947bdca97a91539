/*
 * Makes a seeded sequence of rte_timer calls and prints all that a program can see of them.
 *
 * The output does not depend on timing. A deadline is either an hour away or so near that each
 * poll first waits it out; a callback acts on its own timer alone; and a poll's firings are printed
 * by timer, with whether they came in deadline order. One thread plays every lcore.
 */
#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>

#include <rte_cycles.h>
#include <rte_eal.h>
#include <rte_lcore.h>
#include <rte_timer.h>

enum { TIMERS = 96, DATAS = 3, LCORES = 3, NEAR = 20000, STEPS = 20000 };

static struct subject {
	struct rte_timer timer;
	uint64_t random;
	uint64_t fired_at;
	char firing[96];
} subjects[TIMERS];

static uint64_t sequence, far, latest;
static bool in_order;

static unsigned int below(uint64_t *random, unsigned int bound)
{
	*random = *random * 6364136223846793005u + 1442695040888963407u;
	return (*random >> 33) % bound;
}

static int number(const struct rte_timer *timer)
{
	return (const struct subject *)timer - subjects;
}

/* DPDK cannot move a pending timer between data ids, so each timer keeps one. */
static uint32_t data_of(const struct rte_timer *timer)
{
	return number(timer) % DATAS;
}

static void on_expiry(struct rte_timer *timer, void *arg);

static int reset(struct rte_timer *timer, uint64_t *random, bool anywhere)
{
	uint64_t ticks = below(random, 4) == 0 ? far : below(random, 3) ? below(random, NEAR) : 0;
	enum rte_timer_type type = below(random, 3) ? SINGLE : PERIODICAL;
	unsigned int lcore = below(random, LCORES + anywhere);
	void *arg = (void *)(uintptr_t)below(random, 1000);
	uint64_t before = rte_get_timer_cycles();
	int code = 0;

	if (lcore == LCORES)
		lcore = LCORE_ID_ANY;
	if (data_of(timer) != 0)
		code = rte_timer_alt_reset(data_of(timer), timer, ticks, type, lcore, NULL, arg);
	else if (below(random, 2))
		code = rte_timer_reset(timer, ticks, type, lcore, on_expiry, arg);
	else
		rte_timer_reset_sync(timer, ticks, type, lcore, on_expiry, arg);
	if (timer->expire < before + ticks || timer->expire > rte_get_timer_cycles() + ticks)
		rte_exit(1, "expire is not now + ticks\n");
	return code;
}

static int stop(struct rte_timer *timer, uint64_t *random)
{
	if (data_of(timer) != 0)
		return rte_timer_alt_stop(data_of(timer), timer);
	if (below(random, 2))
		return rte_timer_stop(timer);
	rte_timer_stop_sync(timer);
	return 0;
}

static void on_expiry(struct rte_timer *timer, void *arg)
{
	struct subject *subject = (struct subject *)timer;
	int state = timer->status.state, owner = timer->status.owner;
	int pending = rte_timer_pending(timer), code = 0;
	unsigned int action = below(&subject->random, 4);

	if (subject->firing[0] != '\0' || timer->expire > rte_get_timer_cycles())
		rte_exit(1, "a timer fired early, or twice in one poll\n");
	in_order &= timer->expire >= latest;
	latest = timer->expire;
	subject->fired_at = action < 2 ? 0 : timer->expire;
	if (action == 0)
		code = reset(timer, &subject->random, false);
	else if (action == 1)
		code = stop(timer, &subject->random);
	snprintf(subject->firing, sizeof(subject->firing),
		 "arg %p state %d owner %d pending %d action %u code %d",
		 arg, state, owner, pending, action, code);
}

static void on_alt_expiry(struct rte_timer *timer)
{
	on_expiry(timer, timer->arg);
}

static void on_stop(struct rte_timer *timer, void *arg)
{
	struct subject *subject = (struct subject *)timer;

	subject->fired_at = 0;
	snprintf(subject->firing, sizeof(subject->firing), "%s state %d", (char *)arg,
		 timer->status.state);
}

static void show(struct rte_timer *timer)
{
	printf("  timer %d: pending %d state %d owner %d period %" PRIu64 " f %d arg %p\n",
	       number(timer), rte_timer_pending(timer), timer->status.state, timer->status.owner,
	       timer->period, timer->f == on_expiry, timer->arg);
}

static void show_firings(void)
{
	for (struct subject *subject = subjects; subject < subjects + TIMERS; subject++) {
		if (subject->firing[0] == '\0')
			continue;
		printf("  fired: %s moved %" PRIu64 "\n", subject->firing,
		       subject->fired_at ? subject->timer.expire - subject->fired_at : 0);
		show(&subject->timer);
		subject->firing[0] = '\0';
	}
	printf("  in order %d\n", in_order);
}

static void poll_step(unsigned int kind)
{
	unsigned int first = below(&sequence, LCORES), data = below(&sequence, DATAS);
	unsigned int lcores[] = { first, (first + 2) % LCORES, (first + 1) % LCORES };
	int count = 1 + below(&sequence, LCORES);
	uint64_t due = rte_get_timer_cycles() + NEAR;
	int64_t next;

	while (rte_get_timer_cycles() <= due)
		;
	next = rte_timer_next_ticks();
	printf("next_ticks %" PRId64 "\n", next > 0 ? 1 : next);
	in_order = true;
	latest = 0;
	if (kind < 4)
		printf("manage %d\n", rte_timer_manage());
	else if (kind < 6)
		printf("alt_manage %d\n", rte_timer_alt_manage(data, NULL, 0, on_alt_expiry));
	else if (kind < 9)
		printf("alt_manage %d\n", rte_timer_alt_manage(data, lcores, count, on_alt_expiry));
	else
		printf("stop_all %d\n", rte_timer_stop_all(data, lcores, count, on_stop, "stopped"));
	show_firings();
}

static void step(void)
{
	struct rte_timer *timer = &subjects[below(&sequence, TIMERS)].timer;
	unsigned int kind = below(&sequence, 100);

	/* A thread with no lcore may reset and stop, but not poll. */
	RTE_PER_LCORE(_lcore_id) = below(&sequence, LCORES + (kind >= 10));
	if (rte_lcore_id() == LCORES)
		RTE_PER_LCORE(_lcore_id) = LCORE_ID_ANY;
	if (kind < 10) {
		poll_step(kind);
		return;
	}
	if (kind < 80)
		printf("reset %d\n", reset(timer, &sequence, true));
	else
		printf("stop %d\n", stop(timer, &sequence));
	show(timer);
}

static void call_with_bad_id(uint32_t data)
{
	struct rte_timer timer = RTE_TIMER_INITIALIZER;
	unsigned int lcore = 0;

	printf("id %u: %d", data, rte_timer_alt_reset(data, &timer, 0, SINGLE, 0, NULL, NULL));
	printf(" %d", rte_timer_alt_stop(data, &timer));
	printf(" %d", rte_timer_alt_manage(data, &lcore, 1, on_alt_expiry));
	printf(" %d", rte_timer_stop_all(data, &lcore, 1, NULL, NULL));
	printf(" %d", rte_timer_alt_dump_stats(data, stderr));
	printf(" %d\n", rte_timer_data_dealloc(data));
}

static void allocate(int times)
{
	for (uint32_t id = 99; times > 0; times--) {
		int code = rte_timer_data_alloc(&id);

		printf("alloc %d id %u\n", code, id);
	}
}

static void initialise(void)
{
	allocate(1);
	call_with_bad_id(0);
	printf("manage %d\n", rte_timer_manage());
	printf("init %d\n", rte_timer_subsystem_init());
	printf("init %d\n", rte_timer_subsystem_init());
}

int main(int argc, char **argv)
{
	if (rte_eal_init(argc, argv) < 0)
		return 1;
	sequence = strtoull(argv[argc - 1], NULL, 10);
	far = UINT64_C(1) << 44;
	for (int i = 0; i < TIMERS; i++) {
		subjects[i].random = sequence + i;
		/* All zeroes is a stopped timer too. */
		if (i % 2)
			rte_timer_init(&subjects[i].timer);
	}

	initialise();
	printf("alloc %d\n", rte_timer_data_alloc(NULL));
	allocate(64);
	printf("dealloc %d\n", rte_timer_data_dealloc(9));
	printf("dealloc %d\n", rte_timer_data_dealloc(5));
	call_with_bad_id(5);
	call_with_bad_id(64);
	allocate(3);
	rte_timer_subsystem_finalize();

	initialise();
	allocate(DATAS - 1);
	for (int i = 0; i < STEPS; i++)
		step();
	RTE_PER_LCORE(_lcore_id) = rte_get_main_lcore();
	rte_timer_subsystem_finalize();
	return rte_eal_cleanup();
}

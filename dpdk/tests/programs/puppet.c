/*
 * A DPDK process that does as it is told: a command on each line of input, a number in reply.
 *
 * Timers 0 to SHARED - 1 lie in a memzone, and timer -1 is static. It is linked at a fixed
 * address, so that one process could call another's function, and a restart has the same static.
 */
#include <fcntl.h>
#include <inttypes.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include <rte_cycles.h>
#include <rte_eal.h>
#include <rte_launch.h>
#include <rte_log.h>
#include <rte_memzone.h>
#include <rte_random.h>
#include <rte_timer.h>

enum { SHARED = 4096, POLLER = 2, PAGE = 4096 };

static struct rte_timer *shared, own[SHARED], hearts[2];
static atomic_long fired, beats[2];
static bool hang;

static void reply(long value)
{
	printf("%ld\n", value);
	fflush(stdout);
}

static uint64_t cycles(long milliseconds)
{
	return rte_get_timer_hz() / 1000 * milliseconds;
}

static struct rte_timer *timer_at(long index)
{
	return index < 0 ? own : &shared[index];
}

static void on_alt_expiry(struct rte_timer *timer)
{
	if (timer == &hearts[0] || timer == &hearts[1]) {
		beats[timer - hearts]++;
		return;
	}
	fired++;
	if (hang) {
		reply(0);
		pause();
	}
}

static void on_expiry(struct rte_timer *timer, void *arg __rte_unused)
{
	on_alt_expiry(timer);
}

static long fired_by_poll(uint32_t data, unsigned int lcore)
{
	long before = fired;
	int code = data ? rte_timer_alt_manage(data, &lcore, 1, on_alt_expiry) : rte_timer_manage();

	return code ? code : fired - before;
}

static long fired_by_poll_of_both(uint32_t data, unsigned int first, unsigned int second)
{
	long before = fired;
	int code = rte_timer_alt_manage(data, (unsigned int[]){ first, second }, 2, on_alt_expiry);

	return code ? code : fired - before;
}

/* Sends DPDK's log to a pipe that is full. */
static long block_log(void)
{
	int ends[2];
	FILE *stream;

	if (pipe(ends) != 0 || fcntl(ends[1], F_SETFL, O_NONBLOCK) != 0)
		return -1;
	while (write(ends[1], "", 1) == 1)
		;
	fcntl(ends[1], F_SETFL, 0);
	stream = fdopen(ends[1], "w");
	setbuf(stream, NULL);
	return rte_openlog_stream(stream);
}

/* Polls two lists for ever, each with a periodic timer as its heartbeat. */
static int poll_for_ever(void *data)
{
	rte_timer_reset(&hearts[0], cycles(1), PERIODICAL, POLLER, on_expiry, NULL);
	rte_timer_alt_reset((uintptr_t)data, &hearts[1], cycles(1), PERIODICAL, POLLER, NULL, NULL);
	while (fired_by_poll(0, POLLER) >= 0 && fired_by_poll((uintptr_t)data, POLLER) >= 0)
		;
	abort();
}

/* Arms and stops on the poller's lists. A shared timer's period is always its argument. */
static void storm(uint32_t data)
{
	for (long round = 0;; round++) {
		uint64_t random = rte_rand(), index = random % SHARED, kind = (random >> 16) % 8;
		uint64_t ticks = kind < 4 ? (random >> 32) % 100000 : cycles(60000) + (random >> 32);
		bool periodic = kind > 5;

		if (kind == 0)
			rte_timer_alt_stop(data, &shared[index]);
		else if (kind == 4)
			rte_timer_reset(&own[index], ticks, SINGLE, POLLER, on_expiry, NULL);
		else
			rte_timer_alt_reset(data, &shared[index], ticks, periodic ? PERIODICAL : SINGLE,
					    POLLER, NULL, (void *)(periodic ? ticks : 0));
		if (round == SHARED)
			reply(0);
	}
}

/* Stops every shared timer, and counts those that a reset had changed only in part. */
static long settle(void)
{
	long torn = 0;

	for (int i = 0; i < SHARED; i++) {
		rte_timer_stop_sync(&shared[i]);
		torn += shared[i].period != (uintptr_t)shared[i].arg;
	}
	return torn;
}

static long count_pending(uint32_t data)
{
	char text[256] = "";
	FILE *stream = fmemopen(text, sizeof(text), "w");

	rte_timer_alt_dump_stats(data, stream);
	fclose(stream);
	return atol(strstr(text, "pending = ") + strlen("pending = "));
}

/* Arms new timers, to be abandoned, until one is refused. */
static long fill(long count, long milliseconds)
{
	struct rte_timer *timers = calloc(count, sizeof(*timers));
	long armed = 0;

	while (armed < count && rte_timer_reset(&timers[armed], cycles(milliseconds), SINGLE,
						rte_lcore_id(), on_expiry, NULL) == 0)
		armed++;
	return armed;
}

static void stop_and_unmap(struct rte_timer *timer, void *arg __rte_unused)
{
	fired += rte_timer_stop(timer) == 0;
	munmap(timer, PAGE);
}

/* Arms a periodic timer on a page of its own, which its callback unmaps. */
static long arm_on_page(uint32_t data, unsigned int lcore)
{
	void *page = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	return rte_timer_alt_reset(data, page, 1, PERIODICAL, lcore, stop_and_unmap, NULL);
}

static long obey(const char *command, const long *arg)
{
#define ON(name, value) \
	if (strcmp(command, name) == 0) \
		return (value)
	uint32_t id;

	ON("init", rte_timer_subsystem_init());
	ON("finalize", (rte_timer_subsystem_finalize(), 0));
	ON("alloc", rte_timer_data_alloc(&id) == 0 ? (long)id : -1);
	ON("dealloc", rte_timer_data_dealloc(arg[0]));
	/* data, timer, milliseconds, lcore */
	ON("reset", rte_timer_alt_reset(arg[0], timer_at(arg[1]), cycles(arg[2]), SINGLE, arg[3],
					on_expiry, NULL));
	ON("reset_sync", (rte_timer_reset_sync(timer_at(arg[0]), 0, SINGLE, 0, on_expiry, NULL), 0));
	ON("stop", rte_timer_stop(timer_at(arg[0])));
	ON("pending", rte_timer_pending(timer_at(arg[0])));
	ON("state", timer_at(arg[0])->status.state);
	ON("owner", timer_at(arg[0])->status.owner);
	ON("poll_both", fired_by_poll_of_both(arg[0], arg[1], arg[2]));
	ON("stop_all", rte_timer_stop_all(arg[0], &(unsigned int){ arg[1] }, 1, NULL, NULL));
	ON("block_log", block_log());
	ON("poll", fired_by_poll(arg[0], arg[1]));
	ON("hang_in_poll", (hang = true, fired_by_poll(arg[0], arg[1]), -1));
	ON("start_poller", rte_eal_remote_launch(poll_for_ever, (void *)arg[0], POLLER));
	ON("beats", beats[arg[0]]);
	ON("storm", (storm(arg[0]), -1));
	ON("settle", settle());
	ON("count_pending", count_pending(arg[0]));
	ON("fill", fill(arg[0], arg[1]));
	ON("arm_on_page", arm_on_page(arg[0], arg[1]));
	rte_exit(2, "unknown command %s\n", command);
}

int main(int argc, char **argv)
{
	const struct rte_memzone *zone;
	char line[128], command[32];
	long arg[4] = { 0 };

	if (rte_eal_init(argc, argv) < 0)
		return 1;
	if (rte_eal_process_type() == RTE_PROC_PRIMARY)
		zone = rte_memzone_reserve("timers", SHARED * sizeof(*shared), SOCKET_ID_ANY, 0);
	else
		zone = rte_memzone_lookup("timers");
	shared = zone->addr;
	reply(0);
	while (fgets(line, sizeof(line), stdin) != NULL) {
		sscanf(line, "%31s %ld %ld %ld %ld", command, &arg[0], &arg[1], &arg[2], &arg[3]);
		reply(obey(command, arg));
	}
	return 0;
}

/* The lists of the first lcores, in an allocated timer-data entry. See src/peers/dpdk.rs. */
#include <rte_cycles.h>
#include <rte_eal.h>
#include <rte_malloc.h>
#include <rte_memzone.h>
#include <rte_prefetch.h>
#include <rte_timer.h>

#define ZONE "bench_list"

/* The primary publishes this in a memzone; DPDK maps its memory at one address everywhere. */
static struct list {
	uint32_t data_id;
	struct rte_timer *timers;
	struct rte_timer *periodic;
} list;

static unsigned int lcore = 0;

static unsigned int polled[RTE_MAX_LCORE];
static unsigned int polled_count;

/* Where the callbacks write: rte_timer_alt_manage passes them no context. */
static uint32_t *next_fired;
static int64_t lateness;

static const char *create_list(size_t count)
{
	const struct rte_memzone *zone = rte_memzone_reserve(ZONE, sizeof(list), SOCKET_ID_ANY, 0);

	list.timers = rte_calloc(NULL, count + 1, sizeof(struct rte_timer), 0);
	if (zone == NULL || list.timers == NULL)
		return "too few free huge pages";
	if (rte_timer_data_alloc(&list.data_id) != 0)
		return "rte_timer_data_alloc failed";
	for (size_t i = 0; i <= count; i++)
		rte_timer_init(&list.timers[i]);
	list.periodic = &list.timers[count];
	*(struct list *)zone->addr = list;
	return NULL;
}

static const char *find_list(void)
{
	const struct rte_memzone *zone = rte_memzone_lookup(ZONE);

	if (zone == NULL)
		return "the primary has published no list";
	list = *(struct list *)zone->addr;
	return NULL;
}

/* Returns null, or what went wrong. */
const char *bench_dpdk_open(size_t count, size_t lists)
{
	RTE_VERIFY(lists <= RTE_DIM(polled));
	for (polled_count = 0; polled_count < lists; polled_count++)
		polled[polled_count] = polled_count;
	return rte_eal_process_type() == RTE_PROC_PRIMARY ? create_list(count) : find_list();
}

void bench_dpdk_close(void)
{
	if (rte_eal_process_type() == RTE_PROC_PRIMARY) {
		rte_timer_stop_all(list.data_id, polled, polled_count, NULL, NULL);
		rte_timer_data_dealloc(list.data_id);
		rte_free(list.timers);
		rte_memzone_free(rte_memzone_lookup(ZONE));
	}
}

int bench_dpdk_arm(uint32_t timer, uint64_t cycles)
{
	return rte_timer_alt_reset(list.data_id, &list.timers[timer], cycles, SINGLE, lcore, NULL, NULL);
}

int bench_dpdk_arm_on(unsigned int on, uint32_t timer, uint64_t cycles, uint64_t period)
{
	int result = rte_timer_alt_reset(list.data_id, &list.timers[timer], cycles, SINGLE, on, NULL, NULL);

	/* No call takes a first delay that differs from the period, but the field is public. */
	if (period > 0)
		list.timers[timer].period = period;
	return result;
}

uint64_t bench_dpdk_deadline(uint32_t timer)
{
	return list.timers[timer].expire;
}

int bench_dpdk_cancel(uint32_t timer)
{
	return rte_timer_alt_stop(list.data_id, &list.timers[timer]);
}

void bench_dpdk_prefetch(uint32_t timer)
{
	rte_prefetch1(&list.timers[timer].expire);
	rte_prefetch1((char *)&list.timers[timer] + RTE_CACHE_LINE_SIZE);
	rte_prefetch1(&list.timers[timer].arg);
}

int bench_dpdk_pending(uint32_t timer)
{
	return rte_timer_pending(&list.timers[timer]);
}

static void note_fired(struct rte_timer *timer)
{
	*next_fired++ = timer - list.timers;
}

size_t bench_dpdk_poll(uint32_t *fired)
{
	next_fired = fired;
	rte_timer_alt_manage(list.data_id, polled, polled_count, note_fired);
	return next_fired - fired;
}

int bench_dpdk_start_periodic(uint64_t cycles)
{
	return rte_timer_alt_reset(list.data_id, list.periodic, cycles, PERIODICAL, lcore, NULL, NULL);
}

static void note_lateness(struct rte_timer *timer)
{
	lateness = rte_get_timer_cycles() - timer->expire;
}

/* How many cycles late the periodic timer fired, or INT64_MIN. One call fires it at most once. */
int64_t bench_dpdk_poll_periodic(void)
{
	lateness = INT64_MIN;
	rte_timer_alt_manage(list.data_id, &lcore, 1, note_lateness);
	return lateness;
}

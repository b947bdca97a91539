/* rte_timer_alt_manage in the primary, feeding an rte_ring. See src/peers/dpdk_ring.rs. */
#include <rte_cycles.h>
#include <rte_malloc.h>
#include <rte_memzone.h>
#include <rte_ring.h>
#include <rte_timer.h>

#define ZONE "bench_served"
#define BURST 32

struct aligned_timer {
	struct rte_timer timer;
} __rte_cache_aligned;

/* The primary publishes this in a memzone. */
static struct served {
	uint32_t data_id;
	struct aligned_timer *timers;
	struct rte_ring *ring;
} served;

/* The secondary's, on whose list the timers are. */
static unsigned int lcore = 1;

static void *burst[BURST];
static unsigned int burst_length;

/* Returns null, or what went wrong. */
const char *bench_ring_create(size_t count)
{
	const struct rte_memzone *zone = rte_memzone_reserve(ZONE, sizeof(served), SOCKET_ID_ANY, 0);

	served.timers = rte_calloc(NULL, count, sizeof(*served.timers), 0);
	served.ring = rte_ring_create("bench_expiries", count, SOCKET_ID_ANY,
				      RING_F_SP_ENQ | RING_F_SC_DEQ | RING_F_EXACT_SZ);
	if (zone == NULL || served.timers == NULL || served.ring == NULL)
		return "too few free huge pages";
	if (rte_timer_data_alloc(&served.data_id) != 0)
		return "rte_timer_data_alloc failed";
	for (size_t i = 0; i < count; i++)
		rte_timer_init(&served.timers[i].timer);
	*(struct served *)zone->addr = served;
	return NULL;
}

void bench_ring_destroy(void)
{
	rte_timer_data_dealloc(served.data_id);
	rte_ring_free(served.ring);
	rte_free(served.timers);
	rte_memzone_free(rte_memzone_lookup(ZONE));
}

/* Returns null, or what went wrong. */
const char *bench_ring_find(void)
{
	const struct rte_memzone *zone = rte_memzone_lookup(ZONE);

	if (zone == NULL)
		return "the primary has published no ring";
	served = *(struct served *)zone->addr;
	return NULL;
}

/* The ring has room for every timer. */
static void flush(void)
{
	rte_ring_sp_enqueue_bulk(served.ring, burst, burst_length, NULL);
	burst_length = 0;
}

/* Flushing first keeps the running timer out of the ring, so no re-arm has to wait for it. */
static void post(struct rte_timer *timer)
{
	if (burst_length == BURST)
		flush();
	burst[burst_length++] = timer;
}

void bench_ring_poll(void)
{
	rte_timer_alt_manage(served.data_id, &lcore, 1, post);
	if (burst_length > 0)
		flush();
}

/* Returns the deadline that the timer got, or the given one if that has passed. */
uint64_t bench_ring_arm_at(uint32_t index, uint64_t deadline)
{
	struct rte_timer *timer = &served.timers[index].timer;
	uint64_t now = rte_get_timer_cycles();
	uint64_t delay = deadline > now ? deadline - now : 0;

	RTE_VERIFY(rte_timer_alt_reset(served.data_id, timer, delay, SINGLE, lcore, NULL,
				       (void *)(uintptr_t)index) == 0);
	return delay > 0 ? timer->expire : deadline;
}

size_t bench_ring_receive_batch(uint32_t *received, size_t limit)
{
	void *timers[BURST];
	size_t count = rte_ring_sc_dequeue_burst(served.ring, timers, RTE_MIN(limit, RTE_DIM(timers)), NULL);

	for (size_t i = 0; i < count; i++)
		received[i] = (uintptr_t)((struct rte_timer *)timers[i])->arg;
	return count;
}

size_t bench_ring_receive_one(uint32_t *received)
{
	void *timer;

	if (rte_ring_sc_dequeue(served.ring, &timer) != 0)
		return 0;
	*received = (uintptr_t)((struct rte_timer *)timer)->arg;
	return 1;
}

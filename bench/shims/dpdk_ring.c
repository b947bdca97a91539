/* rte_timer_alt_manage in the primary, feeding rte_rings. See src/peers/dpdk_ring.rs. */
#include <stdio.h>

#include <rte_cycles.h>
#include <rte_malloc.h>
#include <rte_memzone.h>
#include <rte_ring.h>
#include <rte_timer.h>

#include "shape.h"

#define ZONE "bench_served"
#define BURST 32
#define SERVICE_LCORE 0
#define FIRST_LCORE 1
/* A minute of ticks, which pile up while the subscriber is arming. */
#define TICK_ROOM 60000
/* A timer's argument has its queue in the upper half, and its number in the lower. */
#define QUEUE_SHIFT 32

struct aligned_timer {
	struct rte_timer timer;
} __rte_cache_aligned;

/* The primary publishes this in a memzone. */
static struct served {
	struct shape shape;
	uint32_t data_id;
	/* The ticks come after the others. */
	struct aligned_timer *timers;
	struct rte_ring *rings[MOST_QUEUES + TICKS];
} served;

/* The primary's. */
static unsigned int polled[MOST_LISTS + 2];
static unsigned int polled_count;
static struct burst {
	unsigned int length;
	uint32_t timers[BURST];
} bursts[MOST_QUEUES + TICKS];
static bool posted;

static struct rte_ring *create_ring(const struct shape *shape, uint32_t queue)
{
	char name[RTE_RING_NAMESIZE];
	unsigned int room = queue < shape->queues ? shape->timers / shape->queues + 1 : TICK_ROOM;
	unsigned int consumers = shape->keyed ? 0 : RING_F_SC_DEQ;

	snprintf(name, sizeof(name), "bench_%u", queue);
	return rte_ring_create_elem(name, sizeof(uint32_t), room, SOCKET_ID_ANY,
				    RING_F_SP_ENQ | RING_F_EXACT_SZ | consumers);
}

/* Returns null, or what went wrong. */
const char *bench_ring_create(const struct shape *shape)
{
	const struct rte_memzone *zone = rte_memzone_reserve(ZONE, sizeof(served), SOCKET_ID_ANY, 0);

	served.shape = *shape;
	served.timers = rte_calloc(NULL, shape->timers + TICKS, sizeof(*served.timers), 0);
	if (zone == NULL || served.timers == NULL)
		return "too few free huge pages";
	for (uint32_t queue = 0; queue < all_queues(shape); queue++)
		if ((served.rings[queue] = create_ring(shape, queue)) == NULL)
			return "too few free huge pages";
	if (rte_timer_data_alloc(&served.data_id) != 0)
		return "rte_timer_data_alloc failed";
	for (size_t i = 0; i < shape->timers + TICKS; i++)
		rte_timer_init(&served.timers[i].timer);

	for (uint32_t list = 0; list < shape->lists; list++)
		polled[polled_count++] = FIRST_LCORE + list;
	if (shape->ticks) {
		polled[polled_count++] = FIRST_LCORE + shape->lists;
		/* DPDK moves a periodic timer to the list of the lcore that fired it. */
		polled[polled_count++] = SERVICE_LCORE;
	}
	*(struct served *)zone->addr = served;
	return NULL;
}

void bench_ring_destroy(void)
{
	rte_timer_data_dealloc(served.data_id);
	for (uint32_t queue = 0; queue < all_queues(&served.shape); queue++)
		rte_ring_free(served.rings[queue]);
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

/* A ring has room for all of its timers. */
static void flush(uint32_t queue)
{
	struct burst *burst = &bursts[queue];

	rte_ring_sp_enqueue_bulk_elem(served.rings[queue], burst->timers, sizeof(uint32_t),
				      burst->length, NULL);
	burst->length = 0;
}

/* Flushing first keeps the running timer out of the ring, so no re-arm has to wait for it. */
static void post(struct rte_timer *timer)
{
	uintptr_t arg = (uintptr_t)timer->arg;
	uint32_t queue = arg >> QUEUE_SHIFT;
	struct burst *burst = &bursts[queue];

	if (burst->length == BURST)
		flush(queue);
	burst->timers[burst->length++] = arg;
	posted = true;
	/* A tick would wait for the end of the poll, as it never fills a burst. */
	if (queue >= served.shape.queues)
		flush(queue);
}

void bench_ring_poll(void)
{
	rte_timer_alt_manage(served.data_id, polled, polled_count, post);
	if (!posted)
		return;
	posted = false;
	for (uint32_t queue = 0; queue < served.shape.queues; queue++)
		if (bursts[queue].length > 0)
			flush(queue);
}

static uint64_t arm(uint32_t list, uint32_t queue, uint32_t index, uint64_t delay,
		    enum rte_timer_type type)
{
	struct rte_timer *timer = &served.timers[index].timer;
	void *arg = (void *)((uintptr_t)queue << QUEUE_SHIFT | index);

	RTE_VERIFY(rte_timer_alt_reset(served.data_id, timer, delay, type, FIRST_LCORE + list, NULL,
				       arg) == 0);
	return timer->expire;
}

/* Returns the deadline that the timer got, or the given one if that has passed. */
uint64_t bench_ring_arm_at(uint32_t list, uint32_t queue, uint32_t index, uint64_t deadline)
{
	uint64_t now = rte_get_timer_cycles();
	uint64_t delay = deadline > now ? deadline - now : 0;
	uint64_t given = arm(list, queue, index, delay, SINGLE);

	return delay > 0 ? given : deadline;
}

/* Returns the first deadline, or a few cycles less. The timer's own field may have moved on. */
uint64_t bench_ring_start_tick(uint32_t list, uint32_t tick, uint64_t period)
{
	uint64_t now = rte_get_timer_cycles();

	arm(list, served.shape.queues + tick, served.shape.timers + tick, period, PERIODICAL);
	return now + period;
}

size_t bench_ring_receive_batch(uint32_t queue, uint32_t *received, size_t limit)
{
	return rte_ring_dequeue_burst_elem(served.rings[queue], received, sizeof(*received), limit, NULL);
}

size_t bench_ring_receive_one(uint32_t queue, uint32_t *received)
{
	return rte_ring_dequeue_elem(served.rings[queue], received, sizeof(*received)) == 0;
}

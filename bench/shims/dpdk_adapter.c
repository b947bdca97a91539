/* DPDK's software event timer adapter, on an event_sw device. See src/peers/dpdk_adapter.rs. */
#include <rte_bus_vdev.h>
#include <rte_cycles.h>
#include <rte_event_timer_adapter.h>
#include <rte_eventdev.h>
#include <rte_malloc.h>
#include <rte_service.h>

#define DEVICE_NAME "event_sw0"
#define DEVICE 0
#define QUEUE 0
#define SUBSCRIBER_PORT 0
#define ADAPTER_PORT 1
#define ADAPTER 0
#define BURST 32
#define TICK_NS 1000
/* The adapter starts only if its service is mapped to a service lcore. This one never runs. */
#define IDLE_LCORE 2
/* The adapter has its next turn once the device holds fewer events than this. */
#define LOW_WATER 256

/* Exported by DPDK, but declared only in headers that Debian does not install. */
extern struct rte_eventdev *rte_eventdevs;
void event_dev_probing_finish(struct rte_eventdev *device);

static struct rte_event_timer_adapter *adapter;

/* The primary's. */
static uint32_t adapter_service, scheduler_service;
static uint64_t scheduled_stat;

/* The secondary's. */
static struct rte_event_timer *timers;
static double ticks_per_cycle;

#define TRY(call) \
	do { \
		if ((call) < 0) \
			return #call " failed"; \
	} while (0)

static const char *create_device(void)
{
	struct rte_event_dev_info info;
	const struct rte_event_queue_conf queue = {
		.event_queue_cfg = RTE_EVENT_QUEUE_CFG_SINGLE_LINK,
		.schedule_type = RTE_SCHED_TYPE_ATOMIC,
	};

	TRY(rte_vdev_init(DEVICE_NAME, NULL));
	TRY(rte_event_dev_info_get(DEVICE, &info));

	const struct rte_event_dev_config device = {
		.nb_event_queues = 1,
		.nb_event_ports = 2,
		.nb_events_limit = info.max_num_events,
		.nb_event_queue_flows = info.max_event_queue_flows,
		.nb_event_port_dequeue_depth = info.max_event_port_dequeue_depth,
		.nb_event_port_enqueue_depth = info.max_event_port_enqueue_depth,
	};
	const struct rte_event_port_conf port = {
		.new_event_threshold = info.max_num_events,
		.dequeue_depth = info.max_event_port_dequeue_depth,
		.enqueue_depth = info.max_event_port_enqueue_depth,
	};

	TRY(rte_event_dev_configure(DEVICE, &device));
	TRY(rte_event_queue_setup(DEVICE, QUEUE, &queue));
	TRY(rte_event_port_setup(DEVICE, SUBSCRIBER_PORT, &port));
	TRY(rte_event_port_setup(DEVICE, ADAPTER_PORT, &port));
	TRY(rte_event_port_link(DEVICE, SUBSCRIBER_PORT, NULL, NULL, 0) - 1);
	TRY(rte_event_dev_service_id_get(DEVICE, &scheduler_service));
	TRY(rte_service_set_runstate_mapped_check(scheduler_service, 0));
	TRY(rte_service_runstate_set(scheduler_service, 1));
	TRY(rte_event_dev_start(DEVICE));
	TRY((int64_t)rte_event_dev_xstats_by_name_get(DEVICE, "dev_tx", &scheduled_stat));
	return NULL;
}

static int give_port(uint16_t id __rte_unused, uint8_t device __rte_unused, uint8_t *port,
		     void *context __rte_unused)
{
	*port = ADAPTER_PORT;
	return 0;
}

/* Returns null, or what went wrong. */
const char *bench_adapter_create(size_t count)
{
	const char *error = create_device();
	const struct rte_event_timer_adapter_conf conf = {
		.event_dev_id = DEVICE,
		.timer_adapter_id = ADAPTER,
		.socket_id = rte_socket_id(),
		.clk_src = RTE_EVENT_TIMER_ADAPTER_CPU_CLK,
		.timer_tick_ns = TICK_NS,
		.max_tmo_ns = 60ULL * NS_PER_S,
		.nb_timers = count,
	};

	if (error != NULL)
		return error;
	adapter = rte_event_timer_adapter_create_ext(&conf, give_port, NULL);
	if (adapter == NULL)
		return "rte_event_timer_adapter_create_ext failed";
	TRY(rte_event_timer_adapter_service_id_get(adapter, &adapter_service));
	TRY(rte_service_lcore_add(IDLE_LCORE));
	TRY(rte_service_map_lcore_set(adapter_service, IDLE_LCORE, 1));
	TRY(rte_service_set_runstate_mapped_check(adapter_service, 0));
	TRY(rte_service_runstate_set(adapter_service, 1));
	TRY(rte_event_timer_adapter_start(adapter));
	return NULL;
}

void bench_adapter_destroy(void)
{
	rte_event_timer_adapter_stop(adapter);
	rte_event_timer_adapter_free(adapter);
	rte_event_dev_stop(DEVICE);
	rte_event_dev_close(DEVICE);
}

void bench_adapter_poll(void)
{
	struct rte_event_timer_adapter_stats stats;
	uint64_t scheduled = 0;

	rte_event_timer_adapter_stats_get(adapter, &stats);
	rte_event_dev_xstats_get(DEVICE, RTE_EVENT_DEV_XSTATS_DEVICE, 0, &scheduled_stat, &scheduled, 1);
	if (stats.ev_enq_count - scheduled < LOW_WATER)
		rte_service_run_iter_on_app_lcore(adapter_service, 0);
	rte_service_run_iter_on_app_lcore(scheduler_service, 0);
}

/* Returns null, or what went wrong. */
const char *bench_adapter_find(size_t count)
{
	adapter = rte_event_timer_adapter_lookup(ADAPTER);
	if (rte_event_dev_get_dev_id(DEVICE_NAME) != DEVICE || adapter == NULL)
		return "the primary has published no adapter";
	/* In a secondary, event_sw leaves out this last step, without which nothing can be dequeued. */
	event_dev_probing_finish(rte_eventdevs);

	timers = rte_calloc(NULL, count, sizeof(*timers), 0);
	if (timers == NULL)
		return "too few free huge pages";
	for (size_t i = 0; i < count; i++) {
		timers[i].ev.op = RTE_EVENT_OP_NEW;
		timers[i].ev.queue_id = QUEUE;
		timers[i].ev.sched_type = RTE_SCHED_TYPE_ATOMIC;
		timers[i].ev.event_type = RTE_EVENT_TYPE_TIMER;
		timers[i].ev.u64 = i;
	}
	/* By DPDK's own figure for the counter's speed, with which it turns the ticks back. */
	ticks_per_cycle = (double)NS_PER_S / TICK_NS / rte_get_timer_hz();
	return NULL;
}

void bench_adapter_leave(void)
{
	rte_free(timers);
}

void bench_adapter_arm_at(uint32_t index, uint64_t deadline)
{
	struct rte_event_timer *timer = &timers[index];
	uint64_t now = rte_get_timer_cycles();

	timer->state = RTE_EVENT_TIMER_NOT_ARMED;
	timer->timeout_ticks = (deadline > now ? deadline - now : 0) * ticks_per_cycle + 1;
	RTE_VERIFY(rte_event_timer_arm_burst(adapter, &timer, 1) == 1);
}

size_t bench_adapter_receive(uint32_t *received, size_t limit)
{
	struct rte_event events[BURST];
	size_t count = rte_event_dequeue_burst(DEVICE, SUBSCRIBER_PORT, events,
					       RTE_MIN(limit, RTE_DIM(events)), 0);

	for (size_t i = 0; i < count; i++)
		received[i] = events[i].u64;
	return count;
}

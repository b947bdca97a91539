/* A subscriber, written against shmtimer.h. See src/peers/shmtimer_c_served.rs. */
#include <errno.h>

#include "libshmtimer.h"
#include "shape.h"

/* The service core has lcore 0. */
#define FIRST_LCORE 1

static struct shape shape;
static shmtimer_slot_id_t slot;
static shmtimer_timer_id_t first_timer;
static shmtimer_callback_id_t callbacks[MOST_QUEUES + TICKS];
static shmtimer_subscription_t *subscriptions[MOST_QUEUES + TICKS];

static int subscribe(uint32_t queue)
{
	char name[SHMTIMER_MAX_NAME + 1];

	snprintf(name, sizeof(name), "queue-%u", queue);
	if (library.register_callback(client, name, &callbacks[queue]) < 0)
		return -1;
	return (shape.keyed ? library.subscribe_shared : library.subscribe)(
		client, callbacks[queue], &subscriptions[queue]);
}

/* Returns null, or what went wrong. */
const char *bench_c_served_open(const char *path, const char *prefix, const char *lcores,
				const struct shape *wanted)
{
	const char *error = attach(path, prefix, lcores);

	if (error != NULL)
		return error;
	shape = *wanted;
	if (library.served_slot(client, &slot) < 0 ||
	    library.timer_array(client, (shape.keyed ? 0 : shape.timers) + TICKS, &first_timer) < 0)
		return library.last_error();
	for (uint32_t queue = 0; queue < all_queues(&shape); queue++)
		if (subscribe(queue) < 0)
			return library.last_error();
	return NULL;
}

void bench_c_served_close(void)
{
	for (uint32_t queue = 0; queue < all_queues(&shape); queue++)
		checked(library.unsubscribe(subscriptions[queue]));
	checked(library.detach(client));
}

/* The ticks have the first timers of the array. `key` is null unless the shape is keyed. */
void bench_c_served_arm(uint32_t list, uint32_t queue, uint32_t timer, uint64_t deadline,
			const void *key, size_t key_len)
{
	shmtimer_arm_t arm = {
		.size = sizeof(arm),
		.when = SHMTIMER_WHEN_AT,
		.time_ns = deadline,
		.arg = timer,
		.flags = SHMTIMER_ARM_ON_LCORE,
		.lcore = FIRST_LCORE + list,
		.callback = callbacks[queue],
	};

	checked(key != NULL ? library.arm_key(client, slot, key, key_len, &arm, NULL)
			    : library.alt_reset(client, slot, first_timer + TICKS + timer, &arm, NULL));
}

bool bench_c_served_has_key(uint32_t queue, const void *key, size_t key_len)
{
	shmtimer_timer_id_t timer;
	int result = library.find_key(client, callbacks[queue], key, key_len, &timer);

	return result != -ENOENT && checked(result) >= 0;
}

/* Returns the first deadline. */
uint64_t bench_c_served_start_tick(uint32_t list, uint32_t tick, uint64_t period)
{
	shmtimer_arm_t arm = {
		.size = sizeof(arm),
		.time_ns = period,
		.period_ns = period,
		.flags = SHMTIMER_ARM_ON_LCORE,
		.lcore = FIRST_LCORE + list,
		.callback = callbacks[shape.queues + tick],
	};
	uint64_t deadline;

	checked(library.alt_reset(client, slot, first_timer + tick, &arm, &deadline));
	return deadline;
}

static void note_batch(const shmtimer_expiry_t *const *expiries, size_t count, void *received)
{
	for (size_t i = 0; i < count; i++)
		((uint32_t *)received)[i] = expiries[i]->arg;
}

size_t bench_c_receive_batch(uint32_t queue, uint32_t *received, size_t limit)
{
	return checked(library.recv_batch(subscriptions[queue], limit, 0, note_batch, received));
}

static void note_one(const shmtimer_expiry_t *expiry, void *received)
{
	*(uint32_t *)received = expiry->arg;
}

size_t bench_c_receive_one(uint32_t queue, uint32_t *received)
{
	return checked(library.recv(subscriptions[queue], 0, note_one, received));
}

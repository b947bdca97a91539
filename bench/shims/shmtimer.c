/* A poller and a subscriber, written against shmtimer.h. See src/peers/shmtimer_c.rs. */
#include <dlfcn.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>

#include <shmtimer.h>

#define FUNCTIONS(each) \
	each(last_error) each(attach) each(detach) each(served_slot) each(timer_array) \
	each(subscribe) each(unsubscribe) each(alt_reset) each(recv) each(recv_batch) \
	each(find_or_alloc_slot) each(alt_stop) each(alt_manage) each(pending) each(prefetch)

static struct {
#define DECLARE(name) __typeof__(shmtimer_##name) *name;
	FUNCTIONS(DECLARE)
} library;

static shmtimer_client_t *client;
static shmtimer_subscription_t *subscription;
static shmtimer_slot_id_t slot;
static shmtimer_timer_id_t first_timer;

/* Returns null, or what went wrong. */
const char *bench_c_open(const char *path, const char *prefix, size_t count, bool served)
{
	shmtimer_attach_options_t options = {
		.size = sizeof(options),
		.file_prefix = prefix,
		.flags = SHMTIMER_ATTACH_PREFAULT,
	};
	void *handle = dlopen(path, RTLD_NOW);

	if (handle == NULL)
		return dlerror();
#define LOAD(name) \
	if ((library.name = dlsym(handle, "shmtimer_" #name)) == NULL) \
		return dlerror();
	FUNCTIONS(LOAD)

	if (library.attach(&options, &client) < 0 ||
	    library.timer_array(client, count, &first_timer) < 0)
		return library.last_error();
	if (served ? library.served_slot(client, &slot) < 0 ||
		     library.subscribe(client, SHMTIMER_CALLBACK_DEFAULT, &subscription) < 0
		   : library.find_or_alloc_slot(client, "bench", SHMTIMER_SLOT_POLLED, &slot) < 0)
		return library.last_error();
	return NULL;
}

static int checked(int result)
{
	if (result < 0) {
		fprintf(stderr, "libshmtimer.so: %s\n", library.last_error());
		exit(EXIT_FAILURE);
	}
	return result;
}

void bench_c_close(void)
{
	if (subscription != NULL)
		checked(library.unsubscribe(subscription));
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
	return checked(library.alt_manage(client, slot, NULL, note_next, &fired));
}

static void note_batch(const shmtimer_expiry_t *const *expiries, size_t count, void *received)
{
	for (size_t i = 0; i < count; i++)
		((uint32_t *)received)[i] = expiries[i]->arg;
}

size_t bench_c_receive_batch(uint32_t *received, size_t limit)
{
	return checked(library.recv_batch(subscription, limit, 0, note_batch, received));
}

static void note_one(const shmtimer_expiry_t *expiry, void *received)
{
	*(uint32_t *)received = expiry->arg;
}

size_t bench_c_receive_one(uint32_t *received)
{
	return checked(library.recv(subscription, 0, note_one, received));
}

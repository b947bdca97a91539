/* A subscriber written against shmtimer.h. See src/peers/shmtimer_c.rs. */
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>

#include <shmtimer.h>

#define FUNCTIONS(each) \
	each(last_error) each(attach) each(detach) each(served_slot) each(timer_array) \
	each(subscribe) each(unsubscribe) each(alt_reset) each(recv) each(recv_batch)

static struct {
#define DECLARE(name) __typeof__(shmtimer_##name) *name;
	FUNCTIONS(DECLARE)
} library;

static shmtimer_client_t *client;
static shmtimer_subscription_t *subscription;
static shmtimer_slot_id_t slot;
static shmtimer_timer_id_t first_timer;

/* Returns null, or what went wrong. */
const char *bench_c_open(const char *path, const char *prefix, size_t count)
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

	if (library.attach(&options, &client) < 0 || library.served_slot(client, &slot) < 0 ||
	    library.timer_array(client, count, &first_timer) < 0 ||
	    library.subscribe(client, SHMTIMER_CALLBACK_DEFAULT, &subscription) < 0)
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
	checked(library.unsubscribe(subscription));
	checked(library.detach(client));
}

void bench_c_arm_at(uint32_t timer, uint64_t deadline)
{
	shmtimer_arm_t arm = {
		.size = sizeof(arm),
		.when = SHMTIMER_WHEN_AT,
		.time_ns = deadline,
		.arg = timer,
	};

	checked(library.alt_reset(client, slot, first_timer + timer, &arm, NULL));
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

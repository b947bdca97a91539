/* Opens libshmtimer.so and attaches. Each shim that includes this has its own client. */
#pragma once
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>

#include <shmtimer.h>

#define FUNCTIONS(each) \
	each(last_error) each(attach) each(detach) each(served_slot) each(timer_array) \
	each(subscribe) each(unsubscribe) each(alt_reset) each(recv) each(recv_batch) \
	each(find_or_alloc_slot) each(alt_stop) each(alt_manage) each(pending) each(prefetch) \
	each(subscribe_shared) each(register_callback) each(arm_key) each(find_key)

static struct {
#define DECLARE(name) __typeof__(shmtimer_##name) *name;
	FUNCTIONS(DECLARE)
} library;

static shmtimer_client_t *client;

/* Returns null, or what went wrong. */
static const char *attach(const char *path, const char *prefix, const char *lcores)
{
	shmtimer_attach_options_t options = {
		.size = sizeof(options),
		.file_prefix = prefix,
		.lcores = lcores,
		.flags = SHMTIMER_ATTACH_PREFAULT,
	};
	void *handle = dlopen(path, RTLD_NOW);

	if (handle == NULL)
		return dlerror();
#define LOAD(name) \
	if ((library.name = dlsym(handle, "shmtimer_" #name)) == NULL) \
		return dlerror();
	FUNCTIONS(LOAD)

	return library.attach(&options, &client) < 0 ? library.last_error() : NULL;
}

static int checked(int result)
{
	if (result < 0) {
		fprintf(stderr, "libshmtimer.so: %s\n", library.last_error());
		exit(EXIT_FAILURE);
	}
	return result;
}

/* Starting and stopping DPDK, and its clock. See src/peers/eal.rs. */
#define _GNU_SOURCE
#include <dlfcn.h>

#include <rte_cycles.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_timer.h>

/* The file that calls of the timer library are bound to. */
const char *bench_eal_timer_library(void)
{
	Dl_info info;

	return dladdr((void *)rte_timer_alt_reset, &info) ? info.dli_fname : "";
}

/* Returns null, or what went wrong. */
const char *bench_eal_open(int argc, char **argv)
{
	if (rte_eal_init(argc, argv) < 0)
		return rte_strerror(rte_errno);
	return rte_timer_subsystem_init() == 0 ? NULL : "rte_timer_subsystem_init failed";
}

void bench_eal_close(void)
{
	rte_timer_subsystem_finalize();
	rte_eal_cleanup();
}

/* Like the kernel's clock, it is not read ahead of the loads before it. */
uint64_t bench_eal_cycles(void)
{
	rte_mb();
	return rte_get_timer_cycles();
}

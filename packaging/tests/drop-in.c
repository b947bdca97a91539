// A plain DPDK program: it arms one timer, and polls until that has fired.

#include <rte_eal.h>
#include <rte_lcore.h>
#include <rte_timer.h>
#include <stdbool.h>
#include <stdio.h>

static void fire(struct rte_timer *timer __rte_unused, void *fired) {
    *(bool *)fired = true;
}

int main(int argc, char **argv) {
    struct rte_timer timer = RTE_TIMER_INITIALIZER;
    bool fired = false;
    if (rte_eal_init(argc, argv) < 0 || rte_timer_subsystem_init() < 0
        || rte_timer_reset(&timer, 1000, SINGLE, rte_lcore_id(), fire, &fired) < 0) {
        return 1;
    }
    while (!fired) {
        rte_timer_manage();
    }
    puts("fired");
    return 0;
}

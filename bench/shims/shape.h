/* How a served workload's timers are laid out. `Shape` in src/shape.rs explains each field. */
#pragma once
#include <stdbool.h>
#include <stdint.h>

#define MOST_LISTS 64
#define MOST_QUEUES 16
#define TICKS 2

struct shape {
	uint32_t timers;
	uint32_t lists;
	uint32_t queues;
	bool keyed;
	bool ticks;
};

/* The ticks' queues come after the others. */
static inline uint32_t all_queues(const struct shape *shape)
{
	return shape->queues + (shape->ticks ? TICKS : 0);
}

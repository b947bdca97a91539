// Barks when another process stops pushing its timer back, and sends a heartbeat of its own.
//
//     shmtimer primary &
//     ./watchdog &
//     shmtimer arm --after 1s --callback watchdog --arg 7
//
// Any process can follow the heartbeat with `shmtimer watch --callback heartbeat`.

#include <inttypes.h>
#include <shmtimer.h>
#include <stdio.h>
#include <stdlib.h>

#define MS UINT64_C(1000000)

static void check(int result) {
    if (result < 0) {
        fprintf(stderr, "watchdog: %s\n", shmtimer_last_error());
        exit(1);
    }
}

static void bark(const shmtimer_expiry_t *expiry, void *out) {
    fprintf(out, "watchdog %" PRIu64 " ran out\n", expiry->arg);
    // The expiry is done with once this returns, so its effect must be out by then.
    fflush(out);
}

int main(void) {
    shmtimer_attach_options_t options = {.size = sizeof options, .wait_ns = 5000 * MS};
    shmtimer_client_t *client;
    check(shmtimer_attach(&options, &client));

    shmtimer_slot_id_t slot;
    shmtimer_timer_id_t heartbeat;
    shmtimer_arm_t arm = {.size = sizeof arm, .period_ns = 100 * MS, .arg = 42};
    check(shmtimer_served_slot(client, &slot));
    check(shmtimer_register_callback(client, "heartbeat", &arm.callback));
    check(shmtimer_timer(client, &heartbeat));
    check(shmtimer_alt_reset(client, slot, heartbeat, &arm, NULL));

    shmtimer_callback_id_t watchdog;
    shmtimer_subscription_t *expiries;
    check(shmtimer_register_callback(client, "watchdog", &watchdog));
    check(shmtimer_subscribe(client, watchdog, &expiries));
    check(shmtimer_recv(expiries, SHMTIMER_FOREVER, bark, stdout));

    // The heartbeat is an owned timer, and goes with the client.
    check(shmtimer_unsubscribe(expiries));
    check(shmtimer_detach(client));
    return 0;
}

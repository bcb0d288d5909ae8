/* seeds DIRECTORY: writes the fuzzers' first inputs: the requests of simulator runs, and edits. */
#include "shm/handle.h"
#include "tests/fuzz/edit_seeds.h"
#include "tests/fuzz/script.h"
#include "tests/sim/sim.h"

#include <stdio.h>

#define SEEDS 24U
#define REQUEST_MAX_BYTES 700U
#define SCRIPT_BYTES 3000U

static byte_vector script;
static uint32_t requests;

static void record(uint32_t client, const Wire__Request *request)
{
    if (script.count > SCRIPT_BYTES || wire__request__get_packed_size(request) > REQUEST_MAX_BYTES)
        return;
    script_add_request(&script, STEP_REQUEST, client, request);
    if (++requests % 8 == 0)
        script_add_step(&script, STEP_HOLD, client, (struct operands){.value = request->target});
    if (request->body_case == WIRE__REQUEST__BODY_OPEN_END) {
        struct operands operands = {handle_make(1, 1, requests % 16), requests, requests, requests};
        script_add_step(&script, STEP_SCRIBBLE_QUEUE, client, operands);
        script_add_step(&script, STEP_SCRIBBLE_LEDGER, client, operands);
    }
    if (requests % 20 == 0)
        script_add_step(&script, STEP_WORK, client, (struct operands){.place = 20, .manner = 8});
    if (requests % 50 == 0)
        script_add_step(&script, STEP_DAMAGE, client, (struct operands){0, requests, requests, 3});
}

int main(int argc, char **argv)
{
    if (argc != 2 || chdir(argv[1]) < 0) {
        fprintf(stderr, "usage: %s DIRECTORY\n", argv[0]);
        return 2;
    }
    for (uint32_t i = 0; i < SEEDS + edit_seed_count; i++) {
        char name[16];

        if (i >= SEEDS)
            edit_seed_write(&script, i - SEEDS);
        else
            sim_run((uint64_t)i * PROFILES + (i % 3 == 2 ? CALM_QUEUES_PROFILE : 0),
                    &(struct sim_options){.on_request = record});
        snprintf(name, sizeof(name), "seed-%u", i);
        FILE *file = fopen(name, "w");
        if (!file || fwrite(script.items, script.count, 1, file) != 1 || fclose(file) != 0) {
            perror(name);
            return 1;
        }
        script.count = 0;
    }
    return 0;
}

/* What both fuzzers' inputs are: a stream of frames, each a step that one of four clients takes.
 * A frame's first byte is [step:6 | client:2], and the rest is the step's. */
#pragma once

#include "proto/frame.h"

#define SCRIPT_CLIENTS 4U

enum step {
    STEP_REQUEST, /* a Request message, which is served to its end */
    STEP_START,   /* the same, but only its first slice */
    STEP_WORK,    /* this and the rest take `struct operands` */
    STEP_HOLD,
    STEP_FORGE_HOLDS,
    STEP_FORGE_CURSOR,
    STEP_SCRIBBLE_QUEUE,
    STEP_SCRIBBLE_LEDGER,
    STEP_DISCONNECT,
    STEP_DIE,
    STEP_RESTART,
    STEP_DAMAGE, /* changes shared memory between two daemons */
    STEPS,
};

struct operands {
    uint64_t value;
    uint16_t place;
    uint8_t file, manner;
};

/* Aborts on a fault. Without `may_damage`, STEP_DAMAGE is a plain restart. */
void script_run(const uint8_t *input, size_t size, bool may_damage);

void script_add_request(byte_vector *script, enum step step, uint32_t client,
                        const Wire__Request *request);
void script_add_step(byte_vector *script, enum step step, uint32_t client,
                     struct operands operands);

void damage_memory(const struct operands *operands);

/* What a client that may write can do to a queue, and to a ledger of its own. */
struct core;
struct session;
void scribble_queue(const struct core *core, const struct operands *operands);
void scribble_ledger(const struct session *session, const struct operands *operands);

/* libFuzzer's interface. */
int LLVMFuzzerTestOneInput(const uint8_t *input, size_t size);
size_t LLVMFuzzerCustomMutator(uint8_t *input, size_t size, size_t max_size, unsigned seed);
size_t LLVMFuzzerMutate(uint8_t *bytes, size_t size, size_t max_size);

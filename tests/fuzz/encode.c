/* Writing scripts, for the seeds and the mutator. */
#include "daemon/store/core.h"
#include "tests/fuzz/script.h"

static uint8_t *add_frame(byte_vector *script, enum step step, uint32_t client, size_t bytes)
{
    uint32_t length = 1 + (uint32_t)bytes;
    uint8_t first = (uint8_t)(step * SCRIPT_CLIENTS + client);

    must(bytes_append(script, &length, FRAME_HEADER_BYTES) && VECTOR_PUSH(script, first) &&
         VECTOR_RESERVE(script, bytes));
    script->count += bytes;
    return script->items + script->count - bytes;
}

void script_add_request(byte_vector *script, enum step step, uint32_t client,
                        const Wire__Request *request)
{
    wire__request__pack(request,
                        add_frame(script, step, client, wire__request__get_packed_size(request)));
}

void script_add_step(byte_vector *script, enum step step, uint32_t client, struct operands operands)
{
    size_t bytes = offsetof(struct operands, manner) + sizeof(operands.manner);
    memcpy(add_frame(script, step, client, bytes), &operands, bytes);
}

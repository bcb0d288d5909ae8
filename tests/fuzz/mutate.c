/* Changes a script by its steps and by the fields of its requests. Changing bytes alone would
 * seldom get past the decoder. */
#include "daemon/requests/dispatch.h"
#include "proto/build.h"
#include "tests/fuzz/script.h"
#include "tests/sim/chance.h"

#define GROWTH_BYTES 64U

static _Alignas(uint64_t) uint8_t scratch_bytes[4 * DISPATCH_SCRATCH_BYTES];
static struct scratch scratch = {scratch_bytes, sizeof(scratch_bytes), 0};

/* Ids and generations are issued in order, so small ones are likely to exist. */
static uint64_t any_handle(void)
{
    return handle_make(1 + one_in(6), 1 + any_magnitude(3),
                       one_in(3) ? SLOT_OF_ARENA : any_magnitude(8));
}

static uint64_t any_number(ProtobufCType type)
{
    if (one_in(16))
        return any_word() >> below(64);
    if (type == PROTOBUF_C_TYPE_FIXED64)
        return any_handle();
    if (type == PROTOBUF_C_TYPE_FIXED32)
        return op_make(below(BUILD_PIECE + 2), any_magnitude(one_in(8) ? 28 : 5));
    return one_in(4) ? ((uint64_t)1 << below(36)) - below(2) : any_magnitude(10);
}

static size_t width_of(ProtobufCType type)
{
    return type == PROTOBUF_C_TYPE_FIXED64 || type == PROTOBUF_C_TYPE_UINT64 ? 8 : 4;
}

static void set_number(void *place, ProtobufCType type)
{
    uint64_t number = type == PROTOBUF_C_TYPE_BOOL   ? below(2)
                      : type == PROTOBUF_C_TYPE_ENUM ? below(8)
                                                     : any_number(type);
    memcpy(place, &number, width_of(type));
}

static void *grown_copy(const void *bytes, size_t size)
{
    void *copy = scratch_take(&scratch, size + GROWTH_BYTES);
    return size > 0 ? memcpy(copy, bytes, size) : copy;
}

static void change_list(void **items, size_t *count, ProtobufCType type)
{
    size_t width = width_of(type);
    size_t at = below(*count + 1);
    char *place = (char *)(*items = grown_copy(*items, *count * width)) + at * width;

    if (at < *count && one_in(4)) {
        memmove(place, place + width, (--*count - at) * width);
        return;
    }
    if (at == *count || one_in(2))
        memmove(place + width, place, ((*count)++ - at) * width);
    set_number(place, type);
}

static void change_message(ProtobufCMessage *message);

static ProtobufCMessage *new_message(const ProtobufCMessageDescriptor *descriptor)
{
    ProtobufCMessage *message = scratch_take(&scratch, descriptor->sizeof_message);

    protobuf_c_message_init(descriptor, message);
    for (uint32_t i = 0; i < descriptor->n_fields; i++) {
        const ProtobufCFieldDescriptor *field = &descriptor->fields[i];
        if (field->type == PROTOBUF_C_TYPE_MESSAGE)
            *(void **)(void *)((char *)message + field->offset) = new_message(field->descriptor);
    }
    for (uint32_t count = 2 * descriptor->n_fields; count > 0; count--)
        change_message(message);
    return message;
}

static void change_message(ProtobufCMessage *message)
{
    if (message->descriptor->n_fields == 0)
        return;
    const ProtobufCFieldDescriptor *field =
        &message->descriptor->fields[below(message->descriptor->n_fields)];
    void *place = (char *)message + field->offset;
    void *quantifier = (char *)message + field->quantifier_offset;

    if (field->label == PROTOBUF_C_LABEL_REPEATED) {
        change_list(place, quantifier, field->type);
    } else if (field->type == PROTOBUF_C_TYPE_MESSAGE) {
        /* An optional message has no quantifier: it is NULL when it is absent. */
        ProtobufCMessage **part = place;
        change_message(*part = *part ? *part : new_message(field->descriptor));
        return;
    } else if (field->type == PROTOBUF_C_TYPE_BYTES) {
        ProtobufCBinaryData *bytes = place;
        bytes->data = grown_copy(bytes->data, bytes->len);
        bytes->len = LLVMFuzzerMutate(bytes->data, bytes->len, bytes->len + GROWTH_BYTES);
    } else {
        set_number(place, field->type);
    }
    if (field->label == PROTOBUF_C_LABEL_OPTIONAL)
        *(protobuf_c_boolean *)quantifier = !one_in(4);
}

/* The bodies are a union, so any one of them stands for all. */
static void add_changed_request(byte_vector *out, uint32_t client, Wire__Request *request)
{
    if (!request->attach) {
        const ProtobufCFieldDescriptor *body = NULL;
        while (!body) { /* some numbers are not in use */
            request->body_case =
                WIRE__REQUEST__BODY_HELLO + below(REQUEST_KINDS - WIRE__REQUEST__BODY_HELLO);
            body = protobuf_c_message_descriptor_get_field(&wire__request__descriptor,
                                                           request->body_case);
        }
        request->attach = (void *)new_message(body->descriptor);
    }
    if (request->target == 0 || one_in(4)) {
        request->has_target = !one_in(8);
        request->target = any_handle();
    }
    if (!one_in(8))
        request->id = 1 + below(UINT16_MAX);
    change_message(&request->attach->base);
    script_add_request(out, one_in(4) ? STEP_START : STEP_REQUEST, client, request);
}

static void add_any_step(byte_vector *out, enum step step)
{
    uint64_t value = any_number(one_in(2) ? PROTOBUF_C_TYPE_FIXED64 : PROTOBUF_C_TYPE_UINT64);
    script_add_step(out, step, below(SCRIPT_CLIENTS),
                    (struct operands){value, any_magnitude(16), below(256), below(256)});
}

/* Appends a variant of the frame, which may be empty, or some other step. */
static void add_variant(byte_vector *out, ProtobufCBinaryData frame)
{
    enum step step = frame.len > 0 && !one_in(3) ? frame.data[0] / SCRIPT_CLIENTS % STEPS
                     : one_in(2)                 ? STEP_REQUEST
                     : one_in(3)                 ? STEP_DAMAGE
                                                 : below(STEPS);
    Wire__Request fresh = WIRE__REQUEST__INIT;
    Wire__Request *request = NULL;

    if (step > STEP_START) {
        add_any_step(out, step);
        return;
    }
    scratch.used = 0;
    if (frame.len > 0 && !one_in(4))
        request = frame_unpack(&wire__request__descriptor,
                               (ProtobufCBinaryData){frame.len - 1, frame.data + 1}, &scratch);
    add_changed_request(out, request ? frame.data[0] % SCRIPT_CLIENTS : below(SCRIPT_CLIENTS),
                        request ? request : &fresh);
}

size_t LLVMFuzzerCustomMutator(uint8_t *input, size_t size, size_t max_size, unsigned seed)
{
    struct frame_reader reader = {{input, size, size}, 0};
    ProtobufCBinaryData frame;
    byte_vector out = {0};
    uint32_t count = 0;

    chance_state = scramble(seed);
    for (; frame_peek(&reader, &frame) == FRAME_READY; count++)
        frame_consume(&reader, &frame);
    if (count == 0 || one_in(10))
        return LLVMFuzzerMutate(input, size, max_size);

    uint32_t chosen = below(count);
    uint32_t odds = 1 + count / (1 + any_magnitude(3));
    reader.start = 0;
    for (uint32_t i = 0; frame_peek(&reader, &frame) == FRAME_READY; i++) {
        bool is_changed = i == chosen || one_in(odds);
        if (!is_changed || one_in(2))
            must(bytes_append(&out, frame.data - FRAME_HEADER_BYTES,
                              FRAME_HEADER_BYTES + frame.len));
        if (is_changed && !one_in(6))
            add_variant(&out, frame);
        frame_consume(&reader, &frame);
    }
    size = min_u64(out.count, max_size);
    if (size > 0)
        memcpy(input, out.items, size);
    VECTOR_FREE(&out);
    return size;
}

#include "proto/saved/reader.h"

#include "shm/support/vector.h"
#include "shm/table.h"

#include <errno.h>

struct reading {
    struct part_reader *parts;
    const struct saved_visitor *visitor;
    void *context;

    uint32_t floors[SEGMENT_IDS];
    bool is_taken[SEGMENT_IDS];

    struct saved_arena arena;
    uint16_t segments[TABLE_MAX_SEGMENTS];
    u32_vector queue_slots;
};

#define IS_SOUND(reading) ((reading)->parts->error == 0)
#define VISIT(reading, function, ...)                                        \
    do {                                                                     \
        if (IS_SOUND(reading) && (reading)->visitor->function)               \
            (reading)->visitor->function((reading)->context, ##__VA_ARGS__); \
    } while (0)

static uint32_t get_u32(struct reading *reading, uint32_t most, const char *what)
{
    return (uint32_t)get_number(reading->parts, most, what);
}

static void require(struct reading *reading, bool is_possible, const char *what)
{
    if (UNLIKELY(!is_possible))
        parts_refuse_impossible(reading->parts, what);
}

static uint32_t get_slot_index(struct reading *reading, const char *what)
{
    uint32_t index = get_u32(reading, UINT32_MAX, what);

    require(reading, index < reading->arena.slot_count, what);
    return index;
}

static void read_floors(struct reading *reading)
{
    uint32_t count = get_u32(reading, SEGMENT_IDS - 1, "the number of floors");

    for (uint32_t id = 0; id < SEGMENT_IDS; id++)
        reading->floors[id] = 1;
    for (uint32_t i = 0, last = 0; i < count && IS_SOUND(reading); i++) {
        uint32_t id = get_u32(reading, SEGMENT_IDS - 1, "a segment id");
        reading->floors[id] = get_u32(reading, GENERATION_RETIRED, "a floor");
        require(reading, id > last && reading->floors[id] > 0, "a floor");
        last = id;
    }
}

static void read_segments(struct reading *reading)
{
    struct saved_arena *arena = &reading->arena;

    arena->slot_count = get_u32(reading, TABLE_MAX_SEGMENTS * SEGMENT_SLOTS, "the number of slots");
    arena->segment_count = max_u32((arena->slot_count + SEGMENT_SLOTS - 1) / SEGMENT_SLOTS, 1);
    arena->segments = reading->segments;
    require(reading, !(arena->flags & SAVED_VALUES) || arena->slot_count >= SAVED_IMMORTALS,
            "the number of slots");
    for (uint32_t i = 0; i < arena->segment_count && IS_SOUND(reading); i++) {
        uint32_t id = get_u32(reading, SEGMENT_IDS - 1, "a segment id");
        require(reading,
                id != 0 && !reading->is_taken[id] && reading->floors[id] != GENERATION_RETIRED,
                "a segment id");
        reading->is_taken[id] = true;
        reading->segments[i] = (uint16_t)id;
    }
}

static void read_arena_header(struct reading *reading)
{
    struct saved_arena *arena = &reading->arena;
    char type[TYPE_MAX_BYTES + 1];

    get_text(reading->parts, arena->name, SAVED_TEXT_MAX_BYTES, "an arena's name");
    arena->flags = get_u32(reading, SAVED_ARENA_FLAGS, "an arena's flags");
    bool has_values = arena->flags & SAVED_VALUES;
    require(reading, has_values || arena->flags == 0, "an arena's flags");
    arena->uid = get_u32(reading, UINT32_MAX - 1, "a user");
    arena->gid = get_u32(reading, UINT32_MAX - 1, "a group");
    arena->mode = get_u32(reading, 0777, "a mode");
    arena->max_bytes = get_number(
        reading->parts, has_values ? VALUE_ARENA_MAX_BYTES : ARENA_MAX_BYTES, "an arena's limit");
    arena->max_objects = get_number(reading->parts, ARENA_MAX_OBJECTS, "an arena's limit");
    require(reading, arena->max_bytes > 0 && arena->max_objects > 0, "an arena's limit");
    read_segments(reading);
    arena->type_count = get_u32(reading, has_values ? 0 : ARENA_MAX_TYPES, "the number of types");
    VISIT(reading, arena, arena);

    for (uint32_t i = 0; i < arena->type_count && IS_SOUND(reading); i++) {
        get_text(reading->parts, type, TYPE_MAX_BYTES, "a type tag");
        VISIT(reading, type, type);
    }
}

static void read_object_fields(struct reading *reading, struct saved_slot *slot)
{
    const struct saved_arena *arena = &reading->arena;

    require(reading,
            slot->kind <= SAVED_QUEUE && !(slot->flags & ~(uint32_t)(SAVED_NAMED | SAVED_CLONED)),
            "a slot's kind");
    slot->type = get_u32(reading, arena->type_count, "an object's type");
    if (slot->kind == SAVED_BLOCK) {
        slot->alignment = 1U << get_u32(reading, lowest_bit(ALIGNMENT_MAX_BYTES), "an alignment");
        slot->payload_bytes = get_number(reading->parts, arena->max_bytes, "an object's size");
    } else if (slot->kind == SAVED_CLONE) {
        slot->original = get_u32(reading, UINT32_MAX, "a clone");
        require(reading, slot->original < slot->index && (slot->flags & SAVED_CLONED), "a clone");
    } else if (!VECTOR_PUSH(&reading->queue_slots, slot->index)) {
        parts_refuse(reading->parts, ENOMEM, "there is not enough memory to read it");
    }
}

static void read_value_fields(struct reading *reading, struct saved_slot *slot)
{
    require(reading,
            slot->kind >= SAVED_PLACEHOLDER && slot->kind < SAVED_KINDS &&
                !(slot->flags & ~(uint32_t)SAVED_FILLED),
            "a slot's kind");
    if (slot->kind == SAVED_BIG_INT) {
        slot->length = get_u32(reading, VALUE_TEXT_MAX_BYTES, "an integer's length");
        slot->payload_bytes = sizeof(double) + slot->length;
    } else if (slot->kind >= SAVED_ARRAY) {
        slot->length = get_u32(reading, VALUE_MAX_LENGTH, "a container's length");
        slot->payload_bytes = (uint64_t)slot->length * (slot->kind == SAVED_OBJECT ? 8 : 4);
    } else if (slot->kind >= SAVED_STRING) {
        slot->length = get_u32(reading, VALUE_TEXT_MAX_BYTES, "a text's length");
        slot->payload_bytes = slot->length;
    } else {
        slot->payload_bytes = slot->kind >= SAVED_INT ? 8 : slot->kind == SAVED_BOOL;
    }
}

static void read_slot(struct reading *reading, uint32_t index)
{
    uint32_t floor = reading->floors[reading->segments[index / SEGMENT_SLOTS]];
    uint32_t first = get_byte(reading->parts);
    struct saved_slot slot = {.index = index,
                              .kind = (enum saved_kind)(first & SAVED_KIND_MASK),
                              .flags = first & ~SAVED_KIND_MASK};
    bool is_live = first != SAVED_FREE;

    uint32_t age = get_u32(reading, GENERATION_RETIRED - floor - is_live, "a generation");
    slot.generation = is_live || age > 0 ? floor + age : 0;
    require(reading, index % SEGMENT_SLOTS != SLOT_OF_ARENA || slot.generation == 0,
            "a segment's last slot");
    require(reading, is_live == (slot.kind != SAVED_FREE), "a slot's kind");
    if (is_live && (reading->arena.flags & SAVED_VALUES))
        read_value_fields(reading, &slot);
    else if (is_live)
        read_object_fields(reading, &slot);

    /* Before a visitor sets memory aside for it. */
    if (slot.payload_bytes > PAGE_BYTES)
        parts_expect(reading->parts, slot.payload_bytes);
    VISIT(reading, slot, &slot);
    for (size_t left = slot.payload_bytes, piece; left > 0 && IS_SOUND(reading); left -= piece) {
        piece = left;
        const uint8_t *bytes = get_bytes(reading->parts, &piece);
        VISIT(reading, payload, bytes, piece);
    }
}

static void read_queue(struct reading *reading, uint32_t index)
{
    struct saved_queue queue = {.index = index};
    uint32_t slots = reading->arena.slot_count;

    queue.flags = get_u32(reading, SAVED_QUEUE_FLAGS, "a queue's flags");
    require(reading, !(queue.flags & SAVED_BROADCAST) || !(queue.flags & SAVED_UNBOUNDED),
            "a queue's flags");
    queue.capacity = get_u32(reading, QUEUE_MAX_CAPACITY, "a queue's capacity");
    require(reading, queue.capacity > 0, "a queue's capacity");
    queue.max_deliveries = get_u32(reading, UINT32_MAX, "a queue's limit");
    queue.sent = get_number(reading->parts, UINT64_MAX, "a count");
    queue.received = get_number(reading->parts, UINT64_MAX, "a count");
    queue.repeats = get_number(reading->parts, UINT64_MAX, "a count");
    queue.message_count =
        get_u32(reading, queue.flags & SAVED_UNBOUNDED ? slots : min_u32(slots, queue.capacity),
                "the number of messages");
    queue.set_aside_count = get_u32(reading, slots, "the number of messages");
    VISIT(reading, queue, &queue);

    for (uint32_t i = 0; i < queue.message_count + queue.set_aside_count && IS_SOUND(reading);
         i++) {
        struct saved_message message = {.index = get_slot_index(reading, "a message"),
                                        .is_set_aside = i >= queue.message_count};
        if (!message.is_set_aside) {
            message.size = get_number(reading->parts, UINT64_MAX, "a message's size");
            message.deaths = get_u32(reading, UINT32_MAX, "a count");
        }
        VISIT(reading, message, &message);
    }
}

static void read_names(struct reading *reading)
{
    uint32_t count = get_u32(reading, INSTANCE_MAX_NAMES, "the number of names");
    struct saved_name name;

    for (uint32_t i = 0; i < count && IS_SOUND(reading); i++) {
        size_t length = get_text(reading->parts, name.text, SAVED_TEXT_MAX_BYTES, "a name");
        require(reading, length > 0, "a name");
        name.index = get_slot_index(reading, "a name's slot");
        name.uid = get_u32(reading, UINT32_MAX - 1, "a user");
        VISIT(reading, name, &name);
    }
}

static void read_arena(struct reading *reading)
{
    const struct saved_arena *arena = &reading->arena;

    reading->queue_slots.count = 0;
    read_arena_header(reading);
    for (uint32_t index = arena->flags & SAVED_VALUES ? SAVED_IMMORTALS : 0;
         index < arena->slot_count && IS_SOUND(reading); index++)
        read_slot(reading, index);
    VISIT(reading, end_slots);
    require(reading, reading->queue_slots.count <= ARENA_MAX_QUEUES, "the number of queues");
    for (size_t i = 0; i < reading->queue_slots.count && IS_SOUND(reading); i++)
        read_queue(reading, reading->queue_slots.items[i]);
    read_names(reading);
    VISIT(reading, end_arena);
}

int saved_read(struct part_reader *parts, const struct saved_visitor *visitor, void *context)
{
    CLEANUP(free_pointer) struct reading *reading = calloc(1, sizeof(*reading));

    if (!reading)
        return parts_refuse(parts, ENOMEM, "there is not enough memory to read it");
    reading->parts = parts;
    reading->visitor = visitor;
    reading->context = context;
    parts_open(parts);

    struct saved_summary summary = {.floors = reading->floors};
    get_text(parts, summary.release, SAVED_TEXT_MAX_BYTES, "the release");
    summary.instance_id = get_number(parts, UINT64_MAX, "the instance's id");
    summary.saved_at_ms = get_number(parts, INT64_MAX, "the time");
    read_floors(reading);
    summary.arena_count = get_u32(reading, SEGMENT_IDS - 1, "the number of arenas");
    VISIT(reading, summary, &summary);

    for (uint32_t i = 0; i < summary.arena_count && IS_SOUND(reading); i++)
        read_arena(reading);
    VECTOR_FREE(&reading->queue_slots);
    return parts_close(parts);
}

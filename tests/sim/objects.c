/* Objects in byte arenas: who owns them, and what their bytes are. */
#include "shm/stock.h"
#include "tests/sim/world.h"

#define USUAL_MAX_OBJECTS 1500U
#define CROWD_OBJECTS (SEGMENT_SLOTS + BATCH_MAX_HANDLES)

struct object *object_of(uint64_t handle)
{
    const struct map_entry *entry = map_find(&world.positions, handle);
    bool is_object = entry && entry->number < world.objects.count &&
                     world.objects.items[entry->number].handle == handle;
    return is_object ? &world.objects.items[entry->number] : NULL;
}

struct object *object_add(uint64_t handle, uint64_t owner)
{
    note_issued(handle, world.objects.count);
    must(VECTOR_PUSH(&world.objects, (struct object){handle, arena_of(handle), .owner = owner}));
    return object_of(handle);
}

uint64_t any_object(void)
{
    size_t count = world.objects.count;

    for (int tries = 0; tries < 4 && count > 0 && !one_in(16); tries++) {
        size_t choices = one_in(2) ? min_u64(count, 8) : count;
        const struct object *object = &world.objects.items[count - 1 - below(choices)];
        if (!object->in_stock && !object->is_queue && object->message.fate == FATE_NONE)
            return object->handle;
    }
    return any_stale_handle();
}

Wire__Allocate any_kind(uint64_t size, uint32_t count)
{
    static const char *const types[] = {"", "", "point", "pointer"};
    Wire__Allocate kind = WIRE__ALLOCATE__INIT;

    kind.size = size;
    kind.count = count;
    kind.has_alignment = kind.has_type = kind.has_owned = true;
    kind.alignment = one_in(4) ? 1U << below(13) : 0;
    kind.type = string_to_wire(types[below(COUNT_OF(types))]);
    kind.owned = one_in(2);
    return kind;
}

static struct slot_snapshot slot_of(const struct object *object)
{
    const char *table = (const char *)object->arena->table;
    uint32_t capacity = object->arena->table->identity.slot_capacity;
    const uint64_t *metas = (const void *)(table + table_metas_offset(capacity));
    const uint32_t *tags = (const void *)(table + table_tags_offset(capacity));
    uint32_t index = index_of(object->handle);

    return (struct slot_snapshot){word_of(object->handle), metas[index], tags[index]};
}

static void *bytes_of(const struct object *object)
{
    uint64_t word = word_of(object->handle);
    return word_has_bytes(word)
               ? object->arena->data + (uint64_t)word_location(word) * BLOCK_UNIT_BYTES
               : NULL;
}

/* The words that carry the pattern: the first few, and then some on every page. */
static uint64_t next_word(uint64_t at)
{
    return at + (at < 8 ? 2 : 126);
}

void object_fill(struct object *object, const Wire__Allocate *kind, uint64_t size)
{
    struct slot_snapshot slot = slot_of(object);
    uint32_t type = tag_type(slot.tag);
    const char *type_name = type == 0 ? "" : object->arena->table->types[type - 1].name;

    object->bytes = bytes_of(object);
    object->size = size;
    object->pattern = scramble(object->handle);
    REQUIRE((uintptr_t)object->bytes % max_u32(kind->alignment, BLOCK_UNIT_BYTES) == 0 &&
                same_text(text_of(type_name), text_from_wire(kind->type)),
            HANDLE_FORMAT " has the wrong alignment or type", object->handle);
    for (uint64_t at = 0; at < size / 8; at = next_word(at))
        object->bytes[at] = object->pattern + at;
    if (slot.meta & META_TRAILER)
        trailer_write((uint8_t *)object->bytes, (uint32_t)meta_size(slot.meta), (uint32_t)size);
}

void object_verify(const struct object *object)
{
    for (uint64_t at = 0; !object->is_queue && at < object->size / 8; at = next_word(at))
        REQUIRE(object->bytes[at] == object->pattern + at,
                "the bytes of " HANDLE_FORMAT " have changed", object->handle);
}

static bool begin_allocate(struct actor *actor)
{
    const struct model_arena *arena = any_arena(false);
    bool crowded = world.profile->crowded;

    if (!arena || world.objects.count > (crowded ? CROWD_OBJECTS : USUAL_MAX_OBJECTS))
        return false;
    uint64_t size = crowded ? below(17) : any_magnitude(one_in(6) ? 19 : 13);
    uint32_t count = crowded ? BATCH_MAX_HANDLES : 1 + any_magnitude(size > 256 ? 3 : 10);
    Wire__Allocate *allocate = ASK(actor, ALLOCATE, arena->reference);
    *allocate = any_kind(size, count);
    if (count > 64)
        allocate->alignment = 0;
    allocate->owned &= !crowded || one_in(8);
    return true;
}

static void finish_allocate(struct actor *actor, const Wire__Reply *reply)
{
    const Wire__Allocate *allocate = &actor->pending.body.allocate;
    uint64_t target = actor->pending.request.target;

    if (!reply_is(reply, arena_is_working(target) ? 0 : ESTALE))
        return;
    REQUIRE(reply->n_handles == allocate->count, "an allocation is cut short");
    for (size_t i = 0; allocate->size > SMALL_MAX_BYTES && i < reply->n_fresh; i += 2)
        for (uint64_t page = 0; page < reply->fresh[i + 1]; page++)
            REQUIRE(arena_of(target)->data[(reply->fresh[i] + page) * PAGE_BYTES] == 0,
                    "a page that is said to be fresh is not zero");
    for (size_t i = 0; i < reply->n_handles; i++)
        object_fill(object_add(reply->handles[i], allocate->owned ? actor->life : 0), allocate,
                    allocate->size);
}

static bool ask_to_free_list(struct actor *actor)
{
    Wire__Handles *list = ASK(actor, FREE, 0);

    list->handles = actor->list.items;
    list->n_handles = actor->list.count;
    return true;
}

bool ask_to_free(struct actor *actor, uint64_t handle)
{
    actor->list.count = 0;
    must(VECTOR_PUSH(&actor->list, handle));
    return ask_to_free_list(actor);
}

static bool begin_free(struct actor *actor)
{
    actor->list.count = 0;
    for (uint32_t count = 1 + any_magnitude(9); count > 0; count--)
        must(VECTOR_PUSH(&actor->list, any_object()));
    return ask_to_free_list(actor);
}

static void finish_free(struct actor *actor, const Wire__Reply *reply)
{
    reply_is(reply, 0);
    for (size_t i = 0; i < actor->list.count; i++)
        REQUIRE(!handle_is_live(actor->list.items[i]), HANDLE_FORMAT " outlives its free",
                actor->list.items[i]);
}

static bool ask_of_object(struct actor *actor, Wire__Request__BodyCase kind)
{
    uint64_t handle = any_object();
    const struct model_arena *arena = arena_of(handle);
    return !(arena && (arena->flags & ARENA_VALUES)) && ask(actor, kind, handle);
}

static struct object *target_of(const struct actor *actor)
{
    uint64_t target = actor->pending.request.target;
    return arena_is_working(target) ? object_of(target) : NULL;
}

static bool begin_clone(struct actor *actor)
{
    return ask_of_object(actor, WIRE__REQUEST__BODY_CLONE);
}

static void finish_clone(struct actor *actor, const Wire__Reply *reply)
{
    if (!reply_is(reply, target_of(actor) ? 0 : ESTALE))
        return;
    struct object clone = *target_of(actor);
    clone.handle = only_result(reply);
    clone.owner = actor->life;
    *object_add(clone.handle, clone.owner) = clone;
}

static bool begin_adopt(struct actor *actor)
{
    return ask_of_object(actor, WIRE__REQUEST__BODY_ADOPT);
}

static void finish_adopt(struct actor *actor, const Wire__Reply *reply)
{
    if (reply_is(reply, target_of(actor) ? 0 : ESTALE))
        target_of(actor)->owner = actor->life;
}

static bool begin_disown(struct actor *actor)
{
    return ask_of_object(actor, WIRE__REQUEST__BODY_DISOWN);
}

static void finish_disown(struct actor *actor, const Wire__Reply *reply)
{
    struct object *object = target_of(actor);

    if (!object)
        reply_is(reply, ESTALE);
    else if (reply_is(reply, object->owner != 0 && object->owner != actor->life ? EACCES : 0))
        object->owner = 0;
}

static bool begin_foreign(struct actor *actor)
{
    const struct model_arena *arena = any_arena(false);

    if (arena)
        ((Wire__Number *)ASK(actor, CREATE_FOREIGN, arena->reference))->value = ++actor->serials;
    return arena != NULL;
}

static void finish_foreign(struct actor *actor, const Wire__Reply *reply)
{
    if (!reply_is(reply, arena_is_working(actor->pending.request.target) ? 0 : ESTALE))
        return;
    struct object *object = object_add(only_result(reply), actor->life);
    object->maker = actor->life;
    object->serial = actor->pending.body.number.value;
}

const struct action object_actions[] = {
    {"allocate", 40, begin_allocate, finish_allocate},
    {"free", 25, begin_free, finish_free},
    {"clone", 15, begin_clone, finish_clone},
    {"adopt", 8, begin_adopt, finish_adopt},
    {"disown", 8, begin_disown, finish_disown},
    {"register", 8, begin_foreign, finish_foreign},
    {0},
};

static bool must_go(const struct object *object)
{
    return object->arena->destroyed || object->given_back ||
           (object->owner != 0 && !is_alive(object->owner)) ||
           (object->maker != 0 && !is_alive(object->maker));
}

static bool is_being_freed(uint64_t handle)
{
    EACH(actor, world.actors)
    {
        if (!actor->pending.action || actor->pending.request.body_case != WIRE__REQUEST__BODY_FREE)
            continue;
        for (size_t i = 0; i < actor->list.count; i++)
            if (actor->list.items[i] == handle)
                return true;
    }
    return false;
}

void objects_observe(void)
{
    for (size_t i = world.objects.count; i-- > 0;) {
        struct object *object = &world.objects.items[i];
        if (handle_is_live(object->handle))
            continue;
        REQUIRE(must_go(object) || message_may_go(object) || is_being_freed(object->handle),
                HANDLE_FORMAT " is lost", object->handle);
        const struct object *last = &world.objects.items[--world.objects.count];
        note_gone(object->handle, last->handle);
        *object = *last;
    }
}

static size_t count_words(const struct model_arena *arena, bool (*is_counted)(uint64_t word))
{
    size_t count = 0;

    if (arena->reference != 0 && !(arena->flags & ARENA_VALUES))
        for (uint32_t index = 0; index < arena->table->slot_count; index++)
            count += is_counted(arena->table->words[index]);
    return count;
}

void objects_compare(void)
{
    size_t live = 0;

    EACH(arena, world.arenas)
    live += count_words(arena, word_is_live);
    REQUIRE(live == world.objects.count,
            "%zu objects are live, not %zu: some are leaked or resurrected", live,
            world.objects.count);

    for (size_t i = 0; i < world.objects.count; i++) {
        const struct object *object = &world.objects.items[i];
        struct slot_snapshot slot = slot_of(object);
        REQUIRE(object->given_back ||
                    stock_is_unissued(object->arena->data, &slot) == object->in_stock,
                "readers are misled on whether " HANDLE_FORMAT " is issued", object->handle);
        if (object->in_stock)
            continue;
        REQUIRE(bytes_of(object) == object->bytes &&
                    (!object->bytes || object_size(bytes_of(object), slot.meta) == object->size),
                HANDLE_FORMAT " has moved, or changed its size", object->handle);
        object_verify(object);
    }
}

void objects_check_idle(void)
{
    for (size_t i = 0; i < world.objects.count; i++)
        REQUIRE(!must_go(&world.objects.items[i]), HANDLE_FORMAT " leaks",
                world.objects.items[i].handle);
    EACH(arena, world.arenas)
    REQUIRE(count_words(arena, word_is_held) <= holds_count_stale(arena) + queues_count_kept(arena),
            "a freed object that nobody holds is not reclaimed");
}

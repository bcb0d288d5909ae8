/* The client's half of stock. An object in stock is owned by its client until it is issued. */
#include "shm/stock.h"
#include "tests/sim/world.h"

#define STOCK_LOW 64U

static bool stock_open(struct actor *actor, struct model_stock *stock)
{
    const struct model_arena *arena = any_arena(false);

    if (!arena)
        return false;
    stock->key = actor->requests + 1;
    stock->arena = arena->reference;
    stock->kind = any_kind(any_magnitude(one_in(6) ? 18 : 13), 0);
    stock->kind.owned &= !world.profile->has_queues || one_in(4);
    stock->kind.size =
        block_bytes_for(stock->kind.size, max_u32(stock->kind.alignment, BLOCK_UNIT_BYTES));
    stock->trailer = one_in(2);
    stock->position = one_in(2) ? 0 : UINT16_MAX - below(40); /* about to wrap */
    return true;
}

static void stock_close(struct model_stock *stock)
{
    for (size_t i = 0; i < stock->handles.count; i++)
        if (object_of(stock->handles.items[i]))
            object_of(stock->handles.items[i])->given_back = true;
    stock->handles.count = stock->key = 0;
}

static bool begin_refill(struct actor *actor)
{
    struct pending *pending = &actor->pending;
    struct model_stock *stock = &actor->stocks[pending->subject = below(STOCKS)];

    if (stock->key == 0 ? !stock_open(actor, stock) : stock->handles.count > STOCK_LOW)
        return false;
    Wire__Refill *refill = ASK(actor, REFILL, stock->arena);
    refill->key = stock->key;
    refill->cursor = stock->position;
    refill->first = stock->position + (uint32_t)stock->handles.count;
    refill->has_trailer = refill->trailer = stock->trailer;
    refill->has_needed = refill->needed = one_in(3);
    refill->objects = &pending->objects;
    pending->objects = stock->kind;
    pending->objects.count = one_in(6) ? 0 : 1 + any_magnitude(7);
    if (pending->objects.count == 0)
        stock_close(stock);
    return true;
}

static void finish_refill(struct actor *actor, const Wire__Reply *reply)
{
    struct model_stock *stock = &actor->stocks[actor->pending.subject];

    if (!arena_is_working(stock->arena))
        stock_close(stock);
    if (!reply_is(reply, arena_is_working(stock->arena) ? 0 : ESTALE))
        return;
    REQUIRE(reply->n_handles <= actor->pending.objects.count,
            "a stock gets more than it asked for");
    REQUIRE(reply->n_handles > 0 || !actor->pending.body.refill.needed ||
                actor->pending.objects.count == 0,
            "a refill that is needed brings nothing, and no refusal");
    for (size_t i = 0; i < reply->n_handles; i++) {
        stock->lane = reply->lane;
        object_add(reply->handles[i], actor->life)->in_stock = true;
        must(VECTOR_PUSH(&stock->handles, reply->handles[i]));
    }
}

void stock_note_unknown(const struct actor *actor)
{
    const struct model_arena *arena = arena_of(actor->pending.request.target);

    if (!arena || actor->pending.request.body_case != WIRE__REQUEST__BODY_REFILL)
        return;
    for (uint32_t index = 0; index < arena->table->slot_count; index++) {
        uint64_t word = arena->table->words[index];
        uint64_t handle = table_handle(arena->table, index, word_generation(word));
        if (word_is_live(word) && !object_of(handle)) {
            struct object *object = object_add(handle, actor->life);
            object->in_stock = object->given_back = true;
        }
    }
}

static void issue(const struct actor *actor, struct model_stock *stock, struct object *object)
{
    uint64_t unused =
        stock->trailer ? 1 + below(min_u64(stock->kind.size, TRAILER_MAX_UNUSED_BYTES)) : 0;

    object_fill(object, &stock->kind, stock->kind.size - unused);
    object->in_stock = false;
    object->owner = stock->kind.owned ? actor->life : 0;
    cursor_advance((uint32_t *)(void *)(object->arena->data + cursor_offset(stock->lane)),
                   ++stock->position);
}

void stock_issue(const struct actor *actor, struct model_stock *stock, size_t count)
{
    u64_vector *handles = &stock->handles;

    trace("client %u issues %zu from " HANDLE_FORMAT, actor->id, count, handles->items[0]);
    for (size_t i = 0; i < count; i++)
        issue(actor, stock, object_of(handles->items[i]));
    handles->count -= count;
    memmove(handles->items, handles->items + count, handles->count * sizeof(uint64_t));
}

static bool issue_some(struct actor *actor)
{
    struct model_stock *stock = &actor->stocks[below(STOCKS)];
    size_t count =
        min_u64(1 + any_magnitude(world.profile->has_queues ? 1 : 6), stock->handles.count);

    if (count > 0 && arena_is_working(stock->arena))
        stock_issue(actor, stock, count);
    return false;
}

const struct action stock_actions[] = {
    {"refill", 20, begin_refill, finish_refill},
    {"issue", 25, issue_some, NULL},
    {0},
};

/* A thread's pins form a stack. A scope's mark is the top of that stack when the scope opened, and
 * closing the scope releases the pins above it. The first slot of the bottom block is not used, so
 * a mark is always after the start of its block, and at most its end.
 *
 * The inline code compares marks and `innermost` with plain addresses. So a flag in their low bits
 * makes it fall back to the functions here. */
#include "client/lib/holding/scope.h"

#define MARK_ESCAPABLE 0x1U
#define MARK_HAS_LATE_PINS 0x2U
#define MARK_SEALED 0x4U
#define MARK_FLAGS ((uintptr_t)0x7)
#define INNERMOST_SEALED ((uintptr_t)0x1)

/* The uses of an escapable scope's `extra`. */
enum {
    EXTRA_RESERVED_SLOT, /* 0 once a handle has escaped */
    EXTRA_KEPT_SLOT,
};

/* The pins that a scope got while it was not the innermost. */
struct late_pins {
    struct late_pins *next;
    hd_scope *scope;
    struct pin_set pins;
};

/* The pins of one thread's scopes. */
struct scopes {
    u32_vector blocks;           /* a stack */
    struct late_pins *late_pins; /* a list */
};

static struct scopes *scopes_of(const struct thread *thread)
{
    return STATE_IN(struct scopes, thread->scopes);
}

static hd_scope *scope_at(uintptr_t innermost)
{
    return (hd_scope *)(innermost & ~INNERMOST_SEALED);
}

static hd_handle *top_block(const struct thread *thread)
{
    return holds_block(holds_of(thread->inline_part.client),
                       scopes_of(thread)->blocks.items[scopes_of(thread)->blocks.count - 1]);
}

static bool is_in_block(const hd_handle *mark, const hd_handle *block)
{
    return (uintptr_t)mark - (uintptr_t)block - 1 < HOLD_BLOCK_BYTES;
}

static void continue_at(struct thread *thread, hd_handle *next)
{
    bool is_inline = holds_of(thread->inline_part.client)->daemon_fences;

    thread->inline_part.next_pin = next;
    thread->inline_part.pin_limit = is_inline ? top_block(thread) + HOLD_BLOCK_SLOTS : NULL;
}

hd_handle *scope_take_slot_slowly(struct thread *thread)
{
    hd_client *client = thread->inline_part.client;

    if (UNLIKELY(scopes_of(thread)->blocks.count == 0 ||
                 thread->inline_part.next_pin == top_block(thread) + HOLD_BLOCK_SLOTS)) {
        HOLD_LOCK(client);
        if (holds_take_block(holds_of(client), &scopes_of(thread)->blocks) < 0)
            return NULL;
        continue_at(thread, top_block(thread) + (scopes_of(thread)->blocks.count == 1));
    }
    return thread->inline_part.next_pin++;
}

static void clear_except(hd_handle *first, const hd_handle *end, hd_handle *kept)
{
    if (kept && (uintptr_t)kept >= (uintptr_t)first && kept < end) {
        holds_clear(first, kept);
        first = kept + 1;
    }
    holds_clear(first, end);
}

/* Releases the pins from the mark on, except `kept`, and gives back the blocks that are then
 * unused. */
static void unwind(struct thread *thread, hd_handle *mark, hd_handle *kept)
{
    struct holds_file *holds = holds_of(thread->inline_part.client);
    hd_handle *end = thread->inline_part.next_pin;
    size_t depth = scopes_of(thread)->blocks.count;
    size_t kept_depth = 0;

    for (;; depth--, end = NULL) {
        hd_handle *block = holds_block(holds, scopes_of(thread)->blocks.items[depth - 1]);
        bool is_last = depth == 1 || is_in_block(mark, block);
        mark = is_last && !mark ? block + 1 : mark;
        clear_except(is_last ? mark : block, end ? end : block + HOLD_BLOCK_SLOTS, kept);
        if (kept && is_in_block(kept + 1, block))
            kept_depth = depth;
        if (is_last)
            break;
    }

    depth = max_u64(depth, kept_depth);
    if (depth < scopes_of(thread)->blocks.count) {
        HOLD_LOCK(thread->inline_part.client);
        while (scopes_of(thread)->blocks.count > depth)
            holds_give_block(holds,
                             scopes_of(thread)->blocks.items[--scopes_of(thread)->blocks.count]);
    }
    continue_at(thread, kept ? kept + 1 : mark);
}

/* With the client's lock. Drops those of one scope, or with NULL, of all. */
static void drop_late_pins(struct thread *thread, const hd_scope *scope, bool release_pins)
{
    for (struct late_pins **place = &scopes_of(thread)->late_pins; *place;) {
        struct late_pins *owned = *place;
        if (scope && owned->scope != scope) {
            place = &owned->next;
            continue;
        }
        if (release_pins)
            pin_set_empty(holds_of(thread->inline_part.client), &owned->pins);
        else
            VECTOR_FREE(&owned->pins.blocks);
        *place = owned->next;
        free(owned);
    }
}

void scopes_end(struct thread *thread, enum ending ending)
{
    struct pin_set stack = {.blocks = scopes_of(thread)->blocks};

    drop_late_pins(thread, NULL, ending == ENDING_THREAD);
    if (ending == ENDING_SESSION)
        VECTOR_FREE(&stack.blocks);
    else
        pin_set_empty(holds_of(thread->inline_part.client), &stack);
    scopes_of(thread)->blocks = (u32_vector){0};

    /* Atomic, since the state's own thread may be reading these while another disconnects the
     * client. */
    STORE_RELAXED(thread->inline_part.innermost, 0);
    STORE_RELAXED(thread->inline_part.next_pin, NULL);
    STORE_RELAXED(thread->inline_part.pin_limit, NULL);
}

int hd_scope_open_slow(hd_client *client, hd_scope *scope)
{
    struct thread *thread = thread_for(client);

    *scope = (hd_scope){0};
    if (!thread)
        return -ENOMEM;
    scope->thread = &thread->inline_part;
    scope->parent = thread->inline_part.innermost;
    scope->mark = (uintptr_t)thread->inline_part.next_pin;
    thread->inline_part.innermost = (uintptr_t)scope;
    return 0;
}

int hd_scope_open_sealed(hd_client *client, hd_scope *scope)
{
    int r = hd_scope_open_slow(client, scope);
    if (r == 0) {
        scope->mark |= MARK_SEALED;
        scope->thread->innermost |= INNERMOST_SEALED;
    }
    return r;
}

int hd_scope_open_escapable(hd_client *client, hd_scope *scope)
{
    struct thread *thread = thread_for(client);

    *scope = (hd_scope){0};
    if (!thread)
        return -ENOMEM;
    uintptr_t parent = thread->inline_part.innermost;
    if (parent == 0 || (parent & INNERMOST_SEALED))
        return FAIL(EINVAL, "an escapable scope needs a scope around it that is not sealed");

    /* A forked child has no pages for pins until it has connected. */
    hd_handle *slot = scopes_of(thread)->blocks.count > 0 || session_ensure(client) == 0
                          ? scope_take_slot(thread)
                          : NULL;
    int r = slot ? hd_scope_open_slow(client, scope) : hd_last_code();
    if (r == 0) {
        scope->mark |= MARK_ESCAPABLE;
        scope->extra[EXTRA_RESERVED_SLOT] = (uintptr_t)slot;
    }
    return r;
}

static struct thread *thread_of(const hd_scope *scope)
{
    struct thread *thread = thread_claim(scope->thread);

    if (!scope->thread)
        hd_fail(-EINVAL, "the scope is closed");
    else if (!thread)
        hd_fail(-EINVAL, "the scope is another thread's, or was opened before a fork() or "
                         "hd_disconnect(); use an async scope to pass pins between threads");
    return thread;
}

int hd_scope_try_close(hd_scope *scope)
{
    if (!scope->thread)
        return 0;
    struct thread *thread = thread_of(scope);
    if (!thread)
        return -EINVAL;
    if (scope_at(thread->inline_part.innermost) != scope)
        return FAIL(EINVAL,
                    "scope closed out of order: one that was opened after it is still open");

    hd_handle *mark = (hd_handle *)(scope->mark & ~MARK_FLAGS);
    if (mark != thread->inline_part.next_pin)
        unwind(thread, mark,
               scope->mark & MARK_ESCAPABLE ? (hd_handle *)scope->extra[EXTRA_KEPT_SLOT] : NULL);
    if (scope->mark & MARK_HAS_LATE_PINS) {
        HOLD_LOCK(thread->inline_part.client);
        drop_late_pins(thread, scope, true);
    }
    thread->inline_part.innermost = scope->parent;
    scope->thread = NULL;
    return 0;
}

static struct pin_set *pin_set_of(struct thread *thread, hd_scope *scope)
{
    struct late_pins **place = &scopes_of(thread)->late_pins;

    for (; *place; place = &(*place)->next)
        if ((*place)->scope == scope)
            return &(*place)->pins;
    if (!(*place = calloc(1, sizeof(**place))))
        return NULL;
    (*place)->scope = scope;
    scope->mark |= MARK_HAS_LATE_PINS;
    return &(*place)->pins;
}

static void *pin_in_outer(struct thread *thread, hd_scope *scope, hd_handle handle,
                          const struct place *place)
{
    hd_client *client = thread->inline_part.client;
    hd_handle *slot = NULL;

    client_lock(client);
    struct pin_set *pins = pin_set_of(thread, scope);
    int r = pins ? pin_set_take_slot(holds_of(client), pins, &slot) : fail_no_memory();
    client_unlock(client);
    if (r == 0 && (r = hold_confirm(client, slot, handle, place)) < 0)
        pins->next--;
    return r == 0 ? hold_data(place) : NULL;
}

void *hd_pin_slow(hd_scope *scope, hd_handle handle)
{
    struct thread *thread = thread_of(scope);
    struct place place;

    if (!thread)
        return NULL;
    if ((scope->mark & MARK_SEALED) || (thread->inline_part.innermost & INNERMOST_SEALED)) {
        hd_fail(-EINVAL, "cannot pin in a sealed scope; open another scope inside it");
        return NULL;
    }
    hd_client *client = thread->inline_part.client;
    if (handle_locate(client, handle, &place) < 0)
        return NULL;
    if (!word_matches(place_word(place), handle)) {
        error_set_stale(handle);
        return NULL;
    }
    if (thread->inline_part.innermost != (uintptr_t)scope)
        return pin_in_outer(thread, scope, handle, &place);

    hd_handle *slot = scope_take_slot(thread);
    return slot && hold_confirm(client, slot, handle, &place) == 0 ? hold_data(&place) : NULL;
}

static hd_handle *find_in_block(hd_handle *first, const hd_handle *end, hd_handle handle)
{
    while (first < end && *first != handle)
        first++;
    return first < end ? first : NULL;
}

/* Lets the pin of a freed object escape. Such a pin must not move to another slot, since the
 * daemon's scan could miss it in both. So the outer scope takes over the slot that it is in. */
static bool keep_in_place(struct thread *thread, hd_scope *scope, hd_handle handle)
{
    const struct holds_file *holds = holds_of(thread->inline_part.client);
    hd_handle *mark = (hd_handle *)(scope->mark & ~MARK_FLAGS);
    hd_handle *found = NULL;
    bool is_last = false;

    for (size_t depth = scopes_of(thread)->blocks.count; !found && !is_last; depth--) {
        hd_handle *block = holds_block(holds, scopes_of(thread)->blocks.items[depth - 1]);
        is_last = depth == 1 || is_in_block(mark, block);
        found = find_in_block(is_last ? mark : block, block + HOLD_BLOCK_SLOTS, handle);
    }
    scope->extra[EXTRA_KEPT_SLOT] = (uintptr_t)found;

    for (struct late_pins *owned = scopes_of(thread)->late_pins; owned; owned = owned->next) {
        for (size_t i = 0; !found && owned->scope == scope && i < owned->pins.blocks.count; i++) {
            hd_handle *block = holds_block(holds, owned->pins.blocks.items[i]);
            if ((found = find_in_block(block, block + HOLD_BLOCK_SLOTS, handle))) {
                owned->scope = scope_at(scope->parent);
                owned->scope->mark |= MARK_HAS_LATE_PINS;
            }
        }
    }
    return found != NULL;
}

int hd_escape(hd_scope *scope, hd_handle handle)
{
    struct thread *thread = thread_of(scope);
    struct place place;

    if (!thread)
        return -EINVAL;
    if (!(scope->mark & MARK_ESCAPABLE))
        return FAIL(EINVAL, "the scope is not escapable; open it with hd_scope_open_escapable()");
    if (scope->extra[EXTRA_RESERVED_SLOT] == 0)
        return FAIL(EINVAL, "a handle has already escaped from this scope, and only one can");
    if (scope_at(thread->inline_part.innermost) != scope)
        return FAIL(EINVAL, "cannot escape from a scope while one inside it is open");

    hd_client *client = thread->inline_part.client;
    int r = handle_locate(client, handle, &place);
    if (r == 0)
        r = hold_confirm(client, (hd_handle *)scope->extra[EXTRA_RESERVED_SLOT], handle, &place);
    if (r == -ESTALE && handle != HD_NULL && keep_in_place(thread, scope, handle))
        r = 0;
    if (r == 0)
        scope->extra[EXTRA_RESERVED_SLOT] = 0;
    return r;
}

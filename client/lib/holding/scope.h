/* Scopes: a thread's pins, on a stack of blocks. */
#pragma once

#include "client/lib/holding/holds.h"
#include "client/lib/threads/thread.h"

void scopes_end(struct thread *thread, enum ending ending); /* with the client's lock */

/* Takes the next slot for the thread's innermost scope. The client must have a session. NULL after
 * a failure. */
hd_handle *scope_take_slot_slowly(struct thread *thread);

static inline hd_handle *scope_take_slot(struct thread *thread)
{
    struct hd_thread *pins = &thread->inline_part;
    return LIKELY(pins->next_pin < pins->pin_limit) ? pins->next_pin++
                                                    : scope_take_slot_slowly(thread);
}

/* hd_scope_try_close(), quick for a plain scope with one hold. */
static inline int scope_close_single(hd_scope *scope)
{
    struct hd_thread *pins = hd_this_thread;
    hd_handle *slot = (hd_handle *)scope->mark;

    /* A mark at a block's boundary takes the slow path: the next pin may be in another block that
     * happens to lie right after it. */
    if (pins->innermost != (uintptr_t)scope ||
        scope->mark + sizeof(*slot) != (uintptr_t)pins->next_pin ||
        scope->mark % HOLD_BLOCK_BYTES == 0)
        return hd_scope_try_close(scope);
    holds_clear(slot, slot + 1);
    pins->next_pin = slot;
    pins->innermost = scope->parent;
    scope->thread = NULL;
    return 0;
}

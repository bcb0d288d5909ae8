#include "daemon/lifetimes/observers.h"

#include "daemon/lifetimes/lifetimes.h"

void arena_observe(struct arena *arena, struct slot_observer *observer)
{
    observer->next = arena->observers;
    arena->observers = observer;
}

void arena_unobserve(struct core *core, struct arena *arena, struct slot_observer *observer)
{
    struct slot_observer **link = &arena->observers;

    while (*link != observer)
        link = &(*link)->next;
    *link = observer->next;

    if (!arena->observers && arena->life->ending == ENDING_OBSERVED) {
        arena->life->ending = ENDING_DISCARDING;
        list_append(&core->lifetimes->ending_arenas, &arena->life->ending_link);
    }
}

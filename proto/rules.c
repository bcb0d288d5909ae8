#include "proto/rules.h"

#define ONCE(name, undo) [WIRE__REQUEST__BODY_##name] = {true, undo}

/* A request that is not listed is harmless to repeat, and makes nothing that its reply names. */
const struct request_rule request_rules[REQUEST_KINDS] = {
    ONCE(CREATE_ARENA, UNDO_ABANDON_ARENA),
    ONCE(SET_ACCESS, UNDO_NOTHING),
    ONCE(ALLOCATE, UNDO_FREE),
    ONCE(CLONE, UNDO_FREE),
    ONCE(ADOPT, UNDO_NOTHING),
    ONCE(DISOWN, UNDO_NOTHING),
    ONCE(CREATE_FOREIGN, UNDO_FREE),
    ONCE(BIND, UNDO_NOTHING),
    ONCE(BUILD, UNDO_RELEASE),
    ONCE(CHANGE, UNDO_NOTHING),
    ONCE(CREATE_QUEUE, UNDO_FREE),
    ONCE(EDIT, UNDO_NOTHING),
    [WIRE__REQUEST__BODY_BEGIN_SAVE] = {false, UNDO_END_SAVE},
};

/* Edits: changes to the document that a name stands for. The daemon follows the pointers itself,
 * and one arena has one change under way at a time, so no edit loses another's update. */
#pragma once

#include "daemon/values/tree.h"

/* The values of the wire's Edit.Kind. */
enum edit_kind {
    EDIT_SET = 1,
    EDIT_DELETE,
    EDIT_INCREMENT,
    EDIT_PATCH,
    EDIT_MERGE,
};

struct edit_request {
    enum edit_kind kind;
    struct text name, pointer;
    int64_t by;
    const struct build_slice *tree; /* NULL: it has none, or has `built` instead */
    uint64_t built;
};

/* An increment's sum becomes the request's first result. `*arena` is the document's, if it has been
 * found. May return CORE_AGAIN. After a failure, another call starts afresh. */
int values_edit(struct core *core, struct session *session, const struct edit_request *request,
                struct arena **arena);

/* Drops what the session's edit has made and not committed. */
void edit_end(struct core *core, struct session *session);

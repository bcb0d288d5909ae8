/* How a save that is under way keeps the state of its moment readable while the daemon goes on. See
 * daemon/saving/moment.h. */
#pragma once

#include "daemon/store/backing.h"

struct save_hooks {
    struct save_hooks *next;

    /* A scan has read the clients' holds. The save adds its own. */
    void (*note_holds)(struct save_hooks *self);
    /* The journal is about to write over these 32 bits of the file's mapping. That is the only
     * way in which a container changes once a name can reach it. */
    void (*before_store)(struct save_hooks *self, const struct file *file, const void *place);
    /* The name record of this number is about to change. */
    void (*before_name_change)(struct save_hooks *self, uint32_t record);
};

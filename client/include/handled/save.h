/* Saving: the persistent arenas, as a file from which `handled --restore` makes a new instance.
 *
 * The file has their objects, values, queues, names, owners, modes and limits as they were at one
 * moment, but for bytes that clients write into objects meanwhile. What ends with a connection is
 * left out. After a restore, every handle that was saved has its old value. */
#ifndef HANDLED_SAVE_H
#define HANDLED_SAVE_H

#include "handled.h"

HD_BEGIN_DECLS

/* The library owns it, and later releases extend it. */
struct hd_save_info {
    uint64_t bytes;          /* written so far */
    uint64_t total_bytes;    /* an estimate, until `is_complete`; never less than `bytes` */
    uint64_t arenas;         /* that the file has */
    uint64_t damaged_arenas; /* that the daemon does not serve, and so cannot save */
    bool is_complete;
};
typedef int hd_save_visitor(void *context, const struct hd_save_info *info);

/* Writes the file to `fd`, which may be a pipe or a socket, and waits until that is done. For
 * administrators. Other clients are served meanwhile, but memory that they free is not reused until
 * its arena has been written.
 *
 * `visit` may be NULL. It is called as the file grows, and once when it is complete; a non-zero
 * result ends the save and is returned. After a failure, discard what was written. -ECONNRESET: the
 * daemon was restarted meanwhile. The call does not sync or close `fd`. */
HD_API int hd_save(hd_client *client, int fd, hd_save_visitor *visit, void *context);

HD_END_DECLS

#endif

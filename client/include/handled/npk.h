/* The C ABI of Nitpick's handle arenas, on an implicit connection that is made on first use, as by
 * hd_connect(NULL). Thread-safe. Failure is 0 or NULL; hd_last_error() has the cause. The handles
 * are ordinary hd_handle values. */
#ifndef HANDLED_NPK_H
#define HANDLED_NPK_H

#include "base.h"

HD_BEGIN_DECLS

typedef int64_t npk_handle_t;
#define NPK_HANDLE_NULL ((npk_handle_t)0)

/* An arena for 65,535 objects that ends with this process. Returns its id, 1..65535. */
HD_API int64_t npk_handle_arena_create(void);

/* Ids are reused, so each process remembers which arena an id stood for when it first used the id.
 * Only creating another arena with that id changes this. So a second destroy never hits another
 * process's arena. */
HD_API void npk_handle_arena_destroy(int64_t arena);

HD_API npk_handle_t npk_handle_alloc(int64_t arena, int64_t size);
HD_API void *npk_handle_deref(npk_handle_t handle);

/* A null or stale handle is ignored. */
HD_API void npk_handle_free(npk_handle_t handle);

HD_END_DECLS

#endif

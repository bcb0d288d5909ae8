#include "daemon/store/core.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

void core_set_error(struct core *core, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(core->error, sizeof(core->error), format, arguments);
    va_end(arguments);
}

void core_out_of_memory(void)
{
    fputs("handled: out of private memory; shared memory is intact, so start the daemon again\n",
          stderr);
    abort();
}

int core_explain(struct core *core, int error, const struct file *file)
{
    switch (-error) {
    case ENOSPC:
        core->short_of_memory = true;
        return REFUSE(core, ENOSPC,
                      "no space left in the shared memory file system, /dev/shm; free some, or "
                      "enlarge it");
    case EEXIST:
        return REFUSE(core, EEXIST, "%s: another user's file is in the way; remove it",
                      FILE_NAME(core, file));
    case EMFILE:
    case ENFILE:
        return REFUSE(core, -error,
                      "the daemon has too many open file descriptors; raise its limit (ulimit -n, "
                      "LimitNOFILE=)");
    case ENOMEM:
        return REFUSE(core, ENOMEM,
                      "the daemon is out of memory or address space for %s; check its ulimit -v "
                      "and vm.max_map_count",
                      FILE_NAME(core, file));
    default:
        return REFUSE(core, -error, "%s: %s", FILE_NAME(core, file), strerror(-error));
    }
}

#include "tests/support/sleep.h"

#include "tests/support/harness.h"

static bool is_asleep(pid_t pid)
{
    char path[32];

    snprintf(path, sizeof(path), "/proc/%d/status", pid);
    FILE *status = fopen(path, "re");
    char line[256];
    bool sleeps = false;

    EXPECT(status != NULL);
    while (fgets(line, sizeof(line), status))
        sleeps |= strncmp(line, "State:\tS", strlen("State:\tS")) == 0;
    fclose(status);
    return sleeps;
}

void await_sleep(pid_t pid)
{
    EVENTUALLY(is_asleep(pid));
}

uint64_t count_wake_ups(pid_t pid)
{
    struct outcome sum = shell("cat /proc/%d/task/*/status | awk '/ctxt_switches/ { sum += $2 } "
                               "/^State:.*running/ { sum = -1e9 } END { print sum }'",
                               pid);
    ck_assert_int_eq(sum.status, 0);
    return sum.out[0] == '-' ? monotonic_ns() : strtoull(sum.out, NULL, 10);
}

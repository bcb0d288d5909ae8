/* Facts about this process, which hold for all of its interpreters. */
#include "native.h"

#include <linux/capability.h>
#include <pthread.h>
#include <sys/mman.h>
#include <sys/syscall.h>

/* The process id, in a page that the kernel zeroes in a child. That notices every kind of fork,
 * also one that runs no handlers, and costs a look-up no system call. NULL: there is no such page.
 */
static _Atomic pid_t *cached_id;

__attribute__((constructor)) static void map_cached_id(void)
{
    size_t size = sizeof(*cached_id);
    void *page = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

    if (page == MAP_FAILED)
        return;
    if (madvise(page, size, MADV_WIPEONFORK) == 0)
        cached_id = page;
    else
        munmap(page, size);
}

pid_t this_process(void)
{
    if (!cached_id)
        return getpid();
    if (*cached_id == 0)
        *cached_id = getpid();
    return *cached_id;
}

/* The process that loaded this, or the last child in which the fork handlers ran. */
static pid_t announced_id;

static void announce(void)
{
    announced_id = getpid();
}

__attribute__((constructor)) static void watch_forks(void)
{
    announce();
    pthread_atfork(NULL, NULL, announce);
}

bool has_skipped_fork_handlers(void)
{
    return announced_id != this_process();
}

bool can_change_identity(void)
{
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct capabilities[_LINUX_CAPABILITY_U32S_3] = {0};
    uid_t real_user, user, saved_user;
    gid_t real_group, group, saved_group;

    if (syscall(SYS_capget, &header, capabilities) < 0 ||
        getresuid(&real_user, &user, &saved_user) < 0 ||
        getresgid(&real_group, &group, &saved_group) < 0)
        return true;
    return (capabilities[0].permitted & (1U << CAP_SETUID | 1U << CAP_SETGID)) != 0 ||
           real_user != user || saved_user != user || real_group != group || saved_group != group;
}

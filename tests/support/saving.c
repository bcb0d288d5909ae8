#include "tests/support/saving.h"

const char *saved_path(void)
{
    static char path[96];

    snprintf(path, sizeof(path), "%s/saved", test_daemon.directory);
    return path;
}

void must_save(hd_save_visitor *visit, void *context)
{
    int fd = open(saved_path(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0644);

    OK(hd_save(client, fd, visit, context));
    close(fd);
}

void lose_instance(void)
{
    daemon_audit(&test_daemon);
    hd_disconnect(client);
    client = NULL;
    daemon_kill(&test_daemon);
    daemon_purge(&test_daemon);
}

void restore_instance(void)
{
    test_daemon.arguments[0] = "--restore";
    test_daemon.arguments[1] = saved_path();
    test_start();
    test_daemon.arguments[0] = test_daemon.arguments[1] = NULL;
    daemon_audit(&test_daemon);
}

hd_arena make_ballast(void)
{
    hd_arena arena = must_create(client, &(struct hd_arena_options){.flags = HD_ARENA_PERSISTENT});

    must_alloc(client, arena, 4 * MIB);
    return arena;
}

#include <handled/handled.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

static void check(int result)
{
    if (result < 0) {
        fprintf(stderr, "greeting: %s\n", hd_last_error());
        exit(1);
    }
}

int main(void)
{
    hd_client *client;
    hd_arena arena;   /* a pool of shared memory */
    hd_handle handle; /* 64 bits that mean the same object in every process */

    check(hd_connect(NULL, &client));
    check(hd_arena_create(client, NULL, &arena));

    if (fork() == 0) { /* the child writes an object, and gives it a name */
        check(hd_alloc(client, arena, 32, &handle));
        snprintf(hd_deref(client, handle), 32, "hello from the child");
        check(hd_name_bind(client, "greeting", handle));
    } else { /* the parent reads those very bytes, and frees them */
        check(hd_name_wait(client, "greeting", 5000, &handle));
        puts(hd_deref(client, handle));
        check(hd_free(client, handle));
        puts(hd_deref(client, handle) ? "still live" : "now stale, in every process");
        wait(NULL);
    }
    hd_disconnect(client);
    return 0;
}

#include <errno.h>
#include <handled/handled.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

struct note {
    hd_handle earlier; /* a pointer would mean nothing in another process, or after a reboot */
    char text[];
};

static void check(int result)
{
    if (result < 0) {
        fprintf(stderr, "notes: %s\n", hd_last_error());
        exit(1);
    }
}

static void add_note(hd_client *client, const char *text)
{
    const struct hd_arena_options persistent = {.name = "notes", .flags = HD_ARENA_PERSISTENT};
    const struct hd_alloc_options owned = {.flags = HD_ALLOC_OWNED}; /* until it has a name */
    size_t size = strlen(text) + 1;
    hd_arena arena;
    hd_handle handle, newest = HD_NULL;

    int r = hd_arena_create(client, &persistent, &arena);
    check(r == -EEXIST ? hd_arena_open(client, "notes", &arena) : r);
    check(hd_alloc_with(client, arena, sizeof(struct note) + size, 1, &owned, &handle));
    struct note *note = hd_deref(client, handle);
    memcpy(note->text, text, size);

    do { /* compare and swap; a failure says what the name stands for now */
        note->earlier = newest;
        r = hd_name_replace(client, "newest note", newest, handle, &newest);
    } while (r == -EAGAIN);
    check(r);
}

int main(int argc, char **argv)
{
    hd_client *client;
    hd_handle next;

    check(hd_connect(NULL, &client));
    if (argc > 1)
        add_note(client, argv[1]);
    check(hd_name_lookup(client, "newest note", &next));
    for (const struct note *note; (note = hd_deref(client, next)); next = note->earlier)
        puts(note->text);
    hd_disconnect(client);
    return 0;
}

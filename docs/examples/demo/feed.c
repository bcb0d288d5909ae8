/* feed FILE...
 *
 * Reads each file straight into a message, sends it to "files", and marks the end. */
#include "pipeline.h"

#include <err.h>
#include <sys/stat.h>

static void send_file(hd_queue *queue, const char *path)
{
    FILE *input = fopen(path, "rb");
    struct stat status;
    struct hd_message message;

    if (!input || fstat(fileno(input), &status) < 0)
        err(EXIT_FAILURE, "%s", path);
    size_t size = (size_t)status.st_size;
    check(hd_queue_loan(queue, offsetof(struct file, bytes) + size, &message));

    struct file *file = message.data;
    snprintf(file->path, sizeof(file->path), "%s", path);
    if (fread(file->bytes, 1, size, input) != size)
        errx(EXIT_FAILURE, "%s: cannot read all of it", path);
    fclose(input);
    check(hd_queue_send(queue, &message, -1));
}

int main(int argc, char **argv)
{
    hd_client *client;

    check(hd_connect(NULL, &client));
    hd_queue *files = open_queue(client, "files");
    for (int i = 1; i < argc; i++)
        send_file(files, argv[i]);
    check(hd_queue_mark_end(files));
    hd_disconnect(client);
    return 0;
}

/* report
 *
 * Prints a line for each file in "results", as cksum(1) does. */
#include "pipeline.h"

int main(void)
{
    hd_client *client;
    struct hd_message message;

    check(hd_connect(NULL, &client));
    hd_queue *results = open_queue(client, "results");
    for (const struct file *file; (file = receive_file(results, &message));) {
        printf("%" PRIu32 " %zu %s\n", file->checksum, file_size(&message), file->path);
        fflush(stdout);
        check(hd_queue_done(results, &message));
    }
    hd_disconnect(client);
    return 0;
}

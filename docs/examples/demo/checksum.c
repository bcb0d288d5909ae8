/* checksum [--hang]
 *
 * Takes files from "files", writes the checksum into each message, and sends it on to "results".
 * With --hang it names its first file and gets no further, so that the demo can kill it there. */
#include "pipeline.h"

#include <string.h>
#include <unistd.h>

#define CRC_POLYNOMIAL 0x04c11db7U

static uint32_t crc_add(uint32_t crc, unsigned char byte)
{
    crc ^= (uint32_t)byte << 24;
    for (int bit = 0; bit < 8; bit++)
        crc = crc & 0x80000000U ? crc << 1 ^ CRC_POLYNOMIAL : crc << 1;
    return crc;
}

/* As cksum(1): a CRC of the bytes and then of their number. */
static uint32_t checksum(const unsigned char *bytes, size_t size)
{
    uint32_t crc = 0;

    for (size_t i = 0; i < size; i++)
        crc = crc_add(crc, bytes[i]);
    for (; size > 0; size >>= 8)
        crc = crc_add(crc, (unsigned char)size);
    return ~crc;
}

int main(int argc, char **argv)
{
    bool hangs = argc > 1 && strcmp(argv[1], "--hang") == 0;
    hd_client *client;
    struct hd_message message;

    check(hd_connect(NULL, &client));
    hd_queue *files = open_queue(client, "files");
    hd_queue *results = open_queue(client, "results");

    for (struct file *file; (file = receive_file(files, &message));) {
        if (hangs || message.deliveries > 1) {
            printf("has %s, delivery %" PRIu32 "\n", file->path, message.deliveries);
            fflush(stdout);
        }
        if (hangs)
            pause();
        file->checksum = checksum(file->bytes, file_size(&message));
        check(hd_queue_send(results, &message, -1));
    }
    hd_disconnect(client);
    return 0;
}

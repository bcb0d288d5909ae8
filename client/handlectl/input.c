#include "client/handlectl/input.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/stat.h>
#include <unistd.h>

struct input input_open(const char *path)
{
    struct input input = {.fd = STDIN_FILENO, .name = "standard input"};
    struct stat status;

    if (strcmp(path, "-") != 0)
        input = (struct input){.fd = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY), .name = path};
    if (input.fd < 0 || fstat(input.fd, &status) < 0)
        fail("cannot open %s: %s", input.name, strerror(errno));
    if (S_ISREG(status.st_mode))
        input.file_size =
            saturating_sub((uint64_t)status.st_size, (uint64_t)lseek(input.fd, 0, SEEK_CUR));
    return input;
}

size_t input_read(const struct input *input, void *buffer, size_t length)
{
    size_t done = 0;

    while (done < length) {
        ssize_t count = read(input->fd, (char *)buffer + done, length - done);
        if (count == 0)
            break;
        if (count > 0)
            done += (size_t)count;
        else if (errno == EAGAIN)
            (void)poll(&(struct pollfd){.fd = input->fd, .events = POLLIN}, 1, -1);
        else if (errno != EINTR)
            fail("cannot read %s: %s", input->name, strerror(errno));
    }
    return done;
}

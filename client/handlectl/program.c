#include "client/handlectl/program.h"

#include "client/handlectl/output/print.h"
#include "client/handlectl/output/text.h"

#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>

static const char *socket_path;
static hd_client *client;

void program_start(const char *path)
{
    socket_path = path;
}

int reconnect(void)
{
    hd_client *fresh;

    int r = hd_connect(socket_path, &fresh);
    if (r == 0) {
        hd_disconnect(client);
        client = fresh;
    }
    return r;
}

hd_client *connection(void)
{
    if (!client)
        must(reconnect());
    return client;
}

static __attribute__((format(printf, 1, 0))) void say(const char *format, va_list arguments)
{
    char message[4096];

    vsnprintf(message, sizeof(message), format, arguments);
    (void)print_try_flush();
    progress_end();
    fputs("handlectl: ", stderr);
    text_write(stderr, message, ESCAPE_MESSAGE);
    fputc('\n', stderr);
}

#define SAY(format)                  \
    do {                             \
        va_list arguments;           \
        va_start(arguments, format); \
        say(format, arguments);      \
        va_end(arguments);           \
    } while (0)

void warn_user(const char *format, ...)
{
    SAY(format);
}

void fail(const char *format, ...)
{
    SAY(format);
    finish(EXIT_FAILED);
}

void fail_usage(const char *format, ...)
{
    SAY(format);
    finish(EXIT_USAGE);
}

void finish(enum exit_status status)
{
    hd_disconnect(client);
    client = NULL;
    if (status == EXIT_DONE)
        exit(status);
    (void)print_try_flush();
    _exit((int)status);
}

void must(int result)
{
    if (result < 0)
        fail("%s", hd_last_error());
}

void *allocated(void *memory)
{
    if (!memory)
        fail("out of memory");
    return memory;
}

char *copy_text(const char *text)
{
    return text ? allocated(strdup(text)) : NULL;
}

char *format_text(const char *format, ...)
{
    char *text;
    va_list arguments;

    va_start(arguments, format);
    int length = vasprintf(&text, format, arguments);
    va_end(arguments);
    return allocated(length < 0 ? NULL : text);
}

#include "daemon/server/system/log.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

#define LIMIT_INTERVAL_NS (10 * NS_PER_SECOND)
#define LIMIT_LINES 20U

static int lowest_priority = LOG_INFO;
static bool is_journal;

void log_open(int lowest)
{
    const char *stream = getenv("JOURNAL_STREAM");
    struct stat status;
    char ours[48];

    lowest_priority = lowest;
    if (!stream || fstat(STDERR_FILENO, &status) < 0)
        return;
    snprintf(ours, sizeof(ours), "%ju:%ju", (uintmax_t)status.st_dev, (uintmax_t)status.st_ino);
    is_journal = strcmp(stream, ours) == 0;
}

static void write_line(int priority, const char *format, va_list arguments)
{
    char text[1024];

    if (priority > lowest_priority)
        return;
    vsnprintf(text, sizeof(text), format, arguments);
    if (is_journal)
        fprintf(stderr, "<%d>%s\n", priority, text);
    else
        fprintf(stderr, "handled: %s\n", text);
}

void log_line(int priority, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    write_line(priority, format, arguments);
    va_end(arguments);
}

void log_limited(int priority, const char *format, ...)
{
    static uint64_t interval_end_ns;
    static uint64_t lines;
    uint64_t now = monotonic_ns();

    if (now >= interval_end_ns) {
        if (lines > LIMIT_LINES)
            log_line(LOG_NOTICE, "%" PRIu64 " messages were suppressed", lines - LIMIT_LINES);
        interval_end_ns = now + LIMIT_INTERVAL_NS;
        lines = 0;
    }
    if (++lines == LIMIT_LINES + 1)
        log_line(LOG_NOTICE, "too many messages; suppressing more for a few seconds");
    if (lines > LIMIT_LINES)
        return;

    va_list arguments;
    va_start(arguments, format);
    write_line(priority, format, arguments);
    va_end(arguments);
}

#include "client/lib/base/error.h"

#include <pthread.h>
#include <stdarg.h>
#include <stdio.h>

/* All libraries that are loaded by dlopen() share little more than a KiB of initial-exec
 * thread-local storage, so the text is on the heap. */
static __thread struct {
    int code;
    bool unknown;
    bool has_text;
    uint64_t stale_handle;
    char *text;
} last __attribute__((tls_model("initial-exec")));

static pthread_key_t text_key;
static bool has_text_key;

static void free_text(void *text)
{
    last.text = NULL;
    free(text);
}

static void make_text_key(void)
{
    has_text_key = pthread_key_create(&text_key, free_text) == 0;
}

bool error_reserve_text(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;

    if (last.text)
        return true;
    pthread_once(&once, make_text_key);
    last.text = has_text_key ? calloc(1, ERROR_TEXT_BYTES) : NULL;
    if (last.text && pthread_setspecific(text_key, last.text) != 0)
        free_text(last.text);
    return last.text != NULL;
}

static void set_error(int code, const char *text, size_t length)
{
    int error = errno;

    if (code != 0 && error_reserve_text()) {
        memcpy(last.text, text, length);
        last.text[length] = 0;
    }
    last.code = code;
    last.unknown = false;
    last.has_text = true;
    errno = error;
}

int hd_fail(int code, const char *format, ...)
{
    char text[ERROR_TEXT_BYTES];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);

    /* A message that was cut may end inside a character. */
    size_t length = strlen(text);
    if (length == sizeof(text) - 1)
        length = max_u64(utf8_valid_prefix(text, length), length - 3);
    set_error(code, text, length);
    return code;
}

void error_set_constant(int code, const char *text)
{
    set_error(code, text, strlen(text));
}

void error_set_stale(uint64_t handle)
{
    last.code = -ESTALE;
    last.unknown = last.has_text = false;
    last.stale_handle = handle;
}

void error_mark_unknown(void)
{
    last.unknown = true;
}

static void describe_stale(uint64_t handle)
{
    if (handle == HD_NULL)
        hd_fail(-ESTALE, "the handle or arena is null, which is always stale");
    else if (handle_slot(handle) == SLOT_OF_ARENA)
        hd_fail(-ESTALE, "arena %u is stale: it has been destroyed, or never existed",
                handle_id(handle));
    else
        hd_fail(-ESTALE,
                "handle " HANDLE_FORMAT " is stale: it was freed or never issued, or its arena was "
                "destroyed; `handlectl explain` or hd_explain() tells which",
                handle);
}

const char *hd_last_error(void)
{
    if (last.code == 0)
        return "no error";
    if (!last.has_text)
        describe_stale(last.stale_handle);
    return last.text ? last.text : "this process is out of memory";
}

int hd_last_code(void)
{
    return last.code;
}

bool hd_last_outcome_unknown(void)
{
    return last.unknown;
}

int fail_system(int error, const char *what)
{
    const char *remedy = "";

    if (error == EMFILE || error == ENFILE)
        remedy = "; this process is at its limit of file descriptors (ulimit -n)";
    else if (error == ENOMEM)
        remedy = "; this process is at its limit of address space (ulimit -v) or of mappings "
                 "(vm.max_map_count)";
    else if (error == ENOSPC)
        remedy = "; the shared memory file system, /dev/shm, is full";
    return hd_fail(-error, "cannot %s: %s%s", what, strerrordesc_np(error), remedy);
}

void error_save(struct saved_error *saved)
{
    const char *text = hd_last_error();

    saved->code = last.code;
    saved->unknown = last.unknown;
    memcpy(saved->text, text, strlen(text) + 1);
}

int error_restore(const struct saved_error *saved)
{
    set_error(saved->code, saved->text, strlen(saved->text));
    last.unknown = saved->unknown;
    return saved->code;
}

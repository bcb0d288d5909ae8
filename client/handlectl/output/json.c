/* JSON libraries refuse malformed UTF-8 or pass C1 controls through, and names may hold both. */
#include "client/handlectl/output/json.h"

#include "client/handlectl/output/print.h"

#define DEPTH_MAX 8U

bool json_wanted;

static char closers[DEPTH_MAX];
static size_t depth;
static bool needs_comma;

void json_key(const char *key)
{
    if (needs_comma)
        print(",");
    if (key)
        print("\"%s\":", key);
    needs_comma = true;
}

static void open_with(const char *key, const char brackets[2])
{
    json_key(key);
    print("%c", brackets[0]);
    closers[depth++] = brackets[1];
    needs_comma = false;
}

void json_open_object(const char *key)
{
    open_with(key, "{}");
}

void json_open_array(const char *key)
{
    open_with(key, "[]");
}

void json_close(void)
{
    needs_comma = --depth > 0;
    print("%c%s", closers[depth], depth > 0 ? "" : "\n");
}

void json_number(const char *key, uint64_t number)
{
    json_key(key);
    print("%" PRIu64, number);
}

void json_hex(const char *key, const void *bytes, size_t length)
{
    static const char digits[] = "0123456789abcdef";
    const unsigned char *byte = bytes;

    json_key(key);
    print("\"");
    for (size_t i = 0; i < length; i++)
        print_bytes((char[]){digits[byte[i] >> 4], digits[byte[i] & 0xf]}, 2);
    print("\"");
}

void json_text(const char *key, const char *text)
{
    json_key(key);
    if (!text) {
        print("null");
        return;
    }
    print("\"");
    print_escaped(text, ESCAPE_JSON);
    print("\"");
    if (key && !text_is_utf8(text)) {
        AUTO_FREE char *twin = format_text("%s_hex", key);
        json_hex(twin, text, strlen(text));
    }
}

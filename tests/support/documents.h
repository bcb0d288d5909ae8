/* Shorthands for tests of the document "doc". JSON is written with ' for ", to spare the escapes.
 */
#pragma once

#include "tests/support/values.h"

#include <handled/json.h>

/* It lasts for the next few calls. */
static inline const char *json(const char *quoted_singly)
{
    static char texts[4][1024];
    static size_t turn;
    char *text = texts[turn++ % COUNT_OF(texts)];

    snprintf(text, sizeof(texts[0]), "%s", quoted_singly);
    for (char *c = text; (c = strchr(c, '\''));)
        *c = '"';
    return text;
}

static inline void load_document(const char *text)
{
    OK(hd_json_load(client, "doc", json(text), strlen(text)));
}

static inline int patch_document(const char *text)
{
    return hd_json_patch(client, "doc", json(text), strlen(text));
}

/* It lasts until the next call. */
static inline const char *document_part(const char *pointer, unsigned flags)
{
    static char *text;

    free(text);
    OK(hd_json_get(client, "doc", pointer, flags, &text, NULL));
    return text;
}

#define DOCUMENT_IS(expected) ck_assert_str_eq(document_part("", 0), json(expected))

/* Text that grows by fprintf(). */
struct writing {
    FILE *file;
    char *text;
    size_t length;
};

static inline FILE *writing_begin(struct writing *writing)
{
    return writing->file = open_memstream(&writing->text, &writing->length);
}

/* Passes the text to a call such as hd_json_load(), and frees it. */
static inline int writing_send(struct writing *writing,
                               int (*call)(hd_client *, const char *, const char *, size_t))
{
    fclose(writing->file);
    int r = call(client, "doc", writing->text, writing->length);
    free(writing->text);
    return r;
}

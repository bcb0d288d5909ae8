/* Values as JSON text. */
#pragma once

#include <handled/json.h>

/* As hd_json_format(), for what the pointer leads to at that same moment. */
int format_part(hd_client *client, hd_handle root, const char *pointer, unsigned flags, char **out,
                size_t *length);

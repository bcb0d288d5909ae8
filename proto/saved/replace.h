/* Writes a file so that its name always stands for the whole old one or the whole new one, through
 * crashes and full disks. The new one has mode 0600. Functions return 0 or a negative errno. */
#pragma once

#include <limits.h>

struct replacement {
    int fd;        /* to write to */
    int directory; /* -1: the path is a device or a pipe, and is written as it is */
    char name[NAME_MAX + 1];
    char temporary[32]; /* empty while the new file has no name */
};

/* End it with one of the other two, unless this fails. */
int replacement_begin(struct replacement *replacement, const char *path);
int replacement_commit(struct replacement *replacement);
void replacement_abandon(struct replacement *replacement);

/* Text for people: figures with units, and foreign text made safe to show. */
#ifndef KVTIER_TOOLS_TEXT_H
#define KVTIER_TOOLS_TEXT_H

#include <stddef.h>
#include <stdint.h>
#include <stdio.h>

/* Returned by value, so that several fit in one call: printf("%s", text_bytes(n).text). */
typedef struct text_figure {
    char text[32];
} text_figure;

text_figure text_bytes(uint64_t bytes); /* "1.50 GiB" */
text_figure text_count(uint64_t count); /* "12,031" */

/* Writes `text` with control characters and invalid UTF-8 as \xNN, so that what came from a file
 * cannot steer the terminal. */
void text_print(FILE *out, const char *text);

/* The length of the well-formed UTF-8 character that `text` starts with, or 0. */
size_t text_utf8_length(const char *text);

/* Edit distance, for "did you mean". SIZE_MAX if `known` is longer than 63 bytes. */
size_t text_distance(const char *typed, const char *known);

#endif

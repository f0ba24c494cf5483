/* What the fuzz targets share. */
#ifndef TEST_FUZZ_H
#define TEST_FUZZ_H

#include <stdbool.h>

#include "base/config.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

#define REQUIRE(condition) ((condition) ? (void)0 : fuzz_fail(__FILE__, __LINE__, #condition))
_Noreturn void fuzz_fail(const char *file, int line, const char *condition);

/* What is left of an input. Zeros follow its end. */
typedef struct fuzz_input {
    const uint8_t *data;
    size_t size;
} fuzz_input;

void fuzz_bytes(fuzz_input *in, void *to, size_t bytes);
uint8_t fuzz_byte(fuzz_input *in);

/* Mostly from 0 to limit - 1, sometimes `limit` itself, and sometimes any. */
uint32_t fuzz_number(fuzz_input *in, uint32_t limit);

/* Overwrites a few bytes of `data`, or none. */
void fuzz_scribble(fuzz_input *in, void *data, size_t bytes);

/* A directory that is removed at exit. */
const char *fuzz_directory(void);

/* Two shards, with a full and a window group: the settings of a store in tests/ssd/format1. */
kvt_config fuzz_config(void);

#endif

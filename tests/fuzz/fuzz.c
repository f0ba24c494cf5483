#include "fuzz/fuzz.h"

#include <ftw.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/util.h"

void fuzz_fail(const char *file, int line, const char *condition) {
    fprintf(stderr, "%s:%d: expected %s (last error: %s)\n", file, line, condition,
            kvt_last_error());
    abort();
}

void fuzz_bytes(fuzz_input *in, void *to, size_t bytes) {
    size_t taken = KVI_MIN(bytes, in->size);
    memset(to, 0, bytes);
    if (!taken) return;
    memcpy(to, in->data, taken);
    in->data += taken;
    in->size -= taken;
}

uint8_t fuzz_byte(fuzz_input *in) {
    uint8_t byte;
    fuzz_bytes(in, &byte, 1);
    return byte;
}

uint32_t fuzz_number(fuzz_input *in, uint32_t limit) {
    uint32_t number = fuzz_byte(in);
    if (number < 250) return number % limit;
    if (number < 253) return limit;
    fuzz_bytes(in, &number, sizeof number);
    return number;
}

void fuzz_scribble(fuzz_input *in, void *data, size_t bytes) {
    for (int i = fuzz_byte(in); i >= 240 && bytes; i -= 4) {
        uint16_t at;
        fuzz_bytes(in, &at, sizeof at);
        ((uint8_t *)data)[at % bytes] = fuzz_byte(in);
    }
}

static char directory[64];

static int remove_entry(const char *path, const struct stat *info, int kind, struct FTW *where) {
    (void)info, (void)kind, (void)where;
    return remove(path);
}

static void remove_directory(void) {
    if (nftw(directory, remove_entry, 4, FTW_DEPTH | FTW_PHYS) != 0) perror(directory);
}

const char *fuzz_directory(void) {
    if (*directory) return directory;
    /* On a disk, syncs would take all the time. */
    snprintf(directory, sizeof directory, "%s/kvtier-fuzz-XXXXXX",
             access("/dev/shm", W_OK) == 0 ? "/dev/shm" : ".");
    REQUIRE(mkdtemp(directory) && atexit(remove_directory) == 0);
    return directory;
}

kvt_config fuzz_config(void) {
    static const kvt_group groups[] = {{sizeof(kvt_group), KVT_GROUP_FULL, 16, 0},
                                       {sizeof(kvt_group), KVT_GROUP_WINDOW, 32, 64}};
    return (kvt_config){.size = sizeof(kvt_config),
                        .space = {1, 2},
                        .block_bytes = 1000,
                        .n_groups = 2,
                        .groups = groups,
                        .ranks = 2,
                        .device = KVT_DEVICE_CPU,
                        .flags = KVT_NO_DIRECT_IO};
}

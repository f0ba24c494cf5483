#include "base/util.h"

#include <errno.h>
#include <sys/random.h>

enum { MAX_STRUCT_BYTES = 4096 };

kvt_status kvi_struct_check_other(const void *theirs, size_t our_size, const char *name) {
    /* Every struct still has its first size. One that grows must pass that size as the least. */
    uint32_t size = kvi_struct_size(theirs);
    if (size < our_size || size > MAX_STRUCT_BYTES)
        return kvi_fail(KVT_INVALID, "the size field of the %s is %u; set it to sizeof, %zu", name,
                        size, our_size);
    return KVT_OK;
}

kvt_status kvi_struct_read_other(void *ours, size_t our_size, const void *theirs,
                                 const char *name) {
    KVI_TRY(kvi_struct_check_other(theirs, our_size, name));
    uint32_t size = kvi_struct_size(theirs);
    for (size_t at = our_size; at < size; at++)
        if (((const char *)theirs)[at])
            return kvi_fail(KVT_UNSUPPORTED, "the %s sets a field that kvtier %s does not know",
                            name, kvt_version());
    memset(ours, 0, our_size);
    memcpy(ours, theirs, KVI_MIN(size, our_size));
    return KVT_OK;
}

kvt_status kvi_random_key(kvt_key *key) {
    ssize_t got;
    do got = getrandom(key, sizeof *key, 0);
    while (got < 0 && errno == EINTR);
    if (got != (ssize_t)sizeof *key) return kvi_fail_errno(KVT_IO, errno, "getrandom");
    return KVT_OK;
}

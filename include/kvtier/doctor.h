/* Checks of a machine, as `kvtier doctor` prints them. */
#ifndef KVTIER_DOCTOR_H
#define KVTIER_DOCTOR_H

#include "kvtier/config.h"

#ifdef __cplusplus
extern "C" {
#endif

typedef struct kvt_doctor_options {
    uint32_t size;
    int32_t device_index; /* the CUDA ordinal */
    const char *ssd_dir;  /* on the disk to check, with a file that is removed again; default "." */
    uint64_t host_bytes;  /* the host tier that is planned; 0: unknown */
    uint64_t copy_bytes;  /* moved by each test copy, 2 MiB to 1 GiB; default 256 MiB */
    uint32_t runs;        /* a rate is the median of this many, at most 99; default 5 */
} kvt_doctor_options;

typedef enum kvt_verdict {
    KVT_VERDICT_OK,
    KVT_VERDICT_WARNING, /* kvtier works, but more slowly or without a GPU */
    KVT_VERDICT_FAILED,
    KVT_VERDICT_SKIPPED,
} kvt_verdict;

typedef struct kvt_finding {
    uint32_t size;
    kvt_verdict verdict;
    char name[32];    /* "gpu", "copy_batch", "io_uring", ... */
    char detail[512]; /* what was found */
    char fix[512];    /* what to do about a warning or a failure; otherwise "" */
} kvt_finding;

/* Checks the GPU, a round trip of data on each copy path, the limits on pinning, huge pages,
 * io_uring and O_DIRECT. A check that fails is a finding, not an error. *count is how many there
 * are, of which up to `capacity` are written. Only findings[0].size need be set. */
kvt_status kvt_doctor_wait_checks(const kvt_doctor_options *options, kvt_finding *findings,
                                  size_t capacity, size_t *count);

typedef struct kvt_copy_rate {
    uint32_t size;
    kvt_copy_path path;
    uint64_t piece_bytes;
    double load_gbps, store_gbps;
} kvt_copy_rate;

/* Measures one large pinned copy, which comes first, and then each path that the GPU has with
 * pieces of 4 KiB to 2 MiB. The array is filled as above. *kernel_below_bytes is the value for the
 * config's field, or 0 if there is no kernel. KVT_DEVICE without a GPU. */
kvt_status kvt_doctor_wait_rates(const kvt_doctor_options *options, kvt_copy_rate *rates,
                                 size_t capacity, size_t *count, uint64_t *kernel_below_bytes);

#ifdef __cplusplus
}
#endif
#endif

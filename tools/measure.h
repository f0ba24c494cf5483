/* Clocks, memory, order statistics and seeded random numbers for the commands that measure. */
#ifndef KVTIER_TOOLS_MEASURE_H
#define KVTIER_TOOLS_MEASURE_H

#include <stddef.h>
#include <stdint.h>
#include <time.h>

static inline uint64_t measure_now_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000000000U + (uint64_t)now.tv_nsec;
}

static inline double measure_seconds_since(uint64_t start_ns) {
    return (double)(measure_now_ns() - start_ns) / 1e9;
}

/* Stops the compiler from dropping work whose result nobody reads. */
static inline void measure_keep(const void *result) {
    __asm__ volatile("" : : "r"(result) : "memory");
}

/* This process's memory now, or 0 if the system does not say. */
uint64_t measure_resident_bytes(void);

/* The memory that it could still use, within its container's limit; UINT64_MAX if unknown. */
uint64_t measure_available_bytes(void);

/* SplitMix64: any seed will do, 0 too. */
static inline uint64_t measure_random(uint64_t *state) {
    uint64_t z = *state += 0x9E3779B97F4A7C15U;
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9U;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBU;
    return z ^ (z >> 31);
}

/* Both sort `values` in place, and give 0 for none. `share` is 0.99 for the 99th percentile. */
double measure_percentile(double *values, size_t count, double share);
double measure_median(double *values, size_t count);

/* The distribution of any number of durations in constant memory. Start from all zeros. */
enum { MEASURE_STEP_BITS = 7, MEASURE_BUCKETS = (65 - MEASURE_STEP_BITS) << MEASURE_STEP_BITS };

typedef struct measure_histogram {
    uint64_t count;
    uint64_t total_ns;
    uint64_t buckets[MEASURE_BUCKETS];
} measure_histogram;

void measure_record(measure_histogram *histogram, uint64_t duration_ns);
void measure_merge(measure_histogram *into, const measure_histogram *from);
double measure_mean_us(const measure_histogram *histogram);

/* Never below the exact percentile, and less than 1% above it. */
double measure_percentile_us(const measure_histogram *histogram, double share);

#endif

/* The plan decoder, inside a real mover. An input is a plan's bytes, or a recipe for a plan that is
 * nearly right. One that is taken must lie within the pools and end with one completion; ASan
 * watches the device memory. */
#include <stdlib.h>

#include "base/util.h"
#include "fuzz/fuzz.h"
#include "transfer/plan.h"

enum { POOL_BLOCKS = 8, MAX_RUNS = 4, MAX_RUN_BLOCKS = 6, MAX_PLAN_BYTES = 2048 };

static kvi_config *config;
static kvt_mover *mover;
static kvt_region regions[2];

static void close_mover(void) {
    kvt_mover_close(mover);
    for (int g = 0; g < 2; g++) free(regions[g].base);
    free(config);
}

static void open_mover(void) {
    const char *directory = fuzz_directory();
    kvt_config user = fuzz_config();
    user.host_blocks = user.ssd_blocks = POOL_BLOCKS;
    user.ssd_dirs = &directory;
    user.n_ssd_dirs = 1;
    user.staging_bytes = 4 * KVI_PAGE_BYTES;
    for (uint32_t g = 0; g < 2; g++) {
        uint64_t bytes = user.block_bytes - g;
        regions[g] = (kvt_region){sizeof *regions, g, g, calloc(POOL_BLOCKS, bytes), bytes, bytes};
    }
    kvt_memory memory = {
        .size = sizeof memory, .blocks = POOL_BLOCKS, .regions = regions, .n_regions = 2};
    REQUIRE(kvi_config_new(&user, &config) == KVT_OK);
    REQUIRE(kvt_mover_open(&user, 0, &memory, &mover) == KVT_OK && atexit(close_mover) == 0);
}

/* Returns its size. */
static size_t build_plan(fuzz_input *in, kvi_plan_header *header) {
    *header = (kvi_plan_header){.magic = KVI_PLAN_MAGIC, .id = 1, .config_tag = config->tag};
    header->kind = (uint16_t)(1 + fuzz_number(in, KVT_PLAN_RESET));
    header->arrays = (uint16_t)(fuzz_byte(in) < 200 ? 15 : fuzz_number(in, 16));
    header->n_runs = fuzz_byte(in) % (MAX_RUNS + 1);
    kvi_run *runs = (kvi_run *)(header + 1);
    for (kvi_run *run = runs; run < runs + header->n_runs; run++) {
        *run = (kvi_run){.count = 1 + fuzz_byte(in) % MAX_RUN_BLOCKS};
        run->position = fuzz_number(in, 4);
        run->group = (uint8_t)fuzz_number(in, 2);
        run->source = (uint8_t)fuzz_number(in, KVT_TIERS);
        run->destination = (uint8_t)fuzz_number(in, KVT_TIERS);
        run->has_host = (uint8_t)fuzz_number(in, 2);
        header->n_blocks += run->count;
    }
    kvi_plan plan = kvi_plan_view(header);
    for (uint32_t i = 0; i < header->n_blocks; i++) {
        if (plan.keys) plan.keys[i] = (kvt_key){i % POOL_BLOCKS, 0};
        for (int tier = 0; tier < KVT_REMOTE; tier++)
            if (plan.slots[tier]) plan.slots[tier][i] = fuzz_number(in, POOL_BLOCKS);
    }
    size_t bytes = kvi_plan_bytes(header);
    fuzz_scribble(in, header, bytes);
    return bytes;
}

/* Judges a plan's slots of one tier without the decoder's help. */
static bool fits(const kvi_plan *plan, kvt_tier tier) {
    uint64_t at = 0;
    for (const kvi_run *run = plan->runs; run < plan->runs + plan->header->n_runs; run++)
        for (uint32_t i = 0; i < run->count; i++, at++)
            if (kvi_run_uses(run, tier) && plan->slots[tier][at] >= POOL_BLOCKS) return false;
    return at == plan->header->n_blocks;
}

static void await_completion(const kvi_plan *plan) {
    kvt_completion done = {.size = sizeof done};
    size_t count;
    do REQUIRE(kvt_mover_wait(mover, 30000, &done, 1, &count) == KVT_OK);
    while (done.lingering);
    REQUIRE(done.plan_id == plan->header->id && done.arrived_blocks <= plan->header->n_blocks);
    REQUIRE(done.status != KVT_OK || done.arrived_blocks == plan->header->n_blocks);
    REQUIRE(fits(plan, KVT_GPU) || (done.status == KVT_INVALID && !done.arrived_blocks));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    static uint64_t draft[MAX_PLAN_BYTES / sizeof(uint64_t)];
    if (!mover) open_mover();
    fuzz_input in = {data, size};
    uint8_t mode = fuzz_byte(&in);
    size_t bytes = KVI_MIN(in.size, sizeof draft);
    if (mode % 8)
        bytes = build_plan(&in, (kvi_plan_header *)draft);
    else
        fuzz_bytes(&in, draft, bytes);

    void *exact = malloc(KVI_MAX(bytes, 1)); /* so that ASan sees a read past the end */
    REQUIRE(exact);
    memcpy(exact, draft, bytes);
    kvt_status status = kvt_mover_submit(mover, exact, bytes, NULL, mode / 8 % 3);
    kvi_plan plan;
    REQUIRE(status == KVT_OK || status == KVT_INVALID);
    REQUIRE(status == kvi_plan_decode(config, exact, bytes, &plan));
    if (status == KVT_OK) {
        REQUIRE(fits(&plan, KVT_HOST) && fits(&plan, KVT_SSD));
        if (plan.header->kind != KVT_PLAN_CANCEL) await_completion(&plan);
    }
    kvt_completion extra = {.size = sizeof extra};
    size_t count;
    REQUIRE(kvt_mover_poll(mover, &extra, 1, &count) == KVT_OK && count == 0);
    free(exact);
    return 0;
}

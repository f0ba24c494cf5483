/* An engine's loop around kvtier, with a toy model whose KV is the tokens themselves.
 *
 *     cc engine_loop.c $(pkg-config --cflags --libs kvtier) -o engine_loop */
#include <kvtier.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { BLOCK_TOKENS = 16, GPU_BLOCKS = 8, MAX_TOKENS = GPU_BLOCKS * BLOCK_TOKENS };

/* A real engine gives one region of device memory for each layer's K and V. */
static uint32_t kv[GPU_BLOCKS][BLOCK_TOKENS];

static void check(kvt_status status) {
    if (status == KVT_OK) return;
    fprintf(stderr, "kvtier: %s\n", kvt_last_error());
    exit(1);
}

static void serve(kvt_cache *cache, kvt_key space, const uint32_t *tokens, uint32_t n_tokens) {
    kvt_key keys[GPU_BLOCKS];
    check(kvt_keys_from_tokens(space, tokens, n_tokens, BLOCK_TOKENS, keys));
    kvt_request request = {.size = sizeof request,
                           .keys = keys,
                           .n_keys = n_tokens / BLOCK_TOKENS,
                           .total_tokens = n_tokens,
                           .max_hit_tokens = n_tokens - 1}; /* the last token gives the logits */

    /* Lock the hit, allocate the rest, and load. A real engine would poll and serve others. */
    kvt_lease lease;
    kvt_ticket ticket;
    kvt_result hit = {.size = sizeof hit};
    check(kvt_acquire(cache, &request, &lease, NULL));
    check(kvt_load(cache, lease, NULL, NULL, 0, &ticket));
    check(kvt_wait_ticket(cache, ticket, KVT_FOREVER, &hit));

    /* Compute what did not arrive, then attend to all of it. */
    const uint32_t *ids;
    uint32_t n_ids;
    uint32_t right = 0;
    check(kvt_blocks(cache, lease, 0, &ids, &n_ids));
    for (uint32_t i = hit.hit_tokens; i < n_tokens; i++)
        kv[ids[i / BLOCK_TOKENS]][i % BLOCK_TOKENS] = tokens[i];
    for (uint32_t i = 0; i < n_tokens; i++)
        right += kv[ids[i / BLOCK_TOKENS]][i % BLOCK_TOKENS] == tokens[i];
    printf("%3u tokens: %3u on the GPU, %3u from the host, %3u computed; KV is %s\n", n_tokens,
           hit.tier_tokens[KVT_GPU], hit.tier_tokens[KVT_HOST], n_tokens - hit.hit_tokens,
           right == n_tokens ? "right" : "WRONG");

    /* The blocks stay cached, and go to host memory in the background. */
    check(kvt_commit(cache, lease, keys, request.n_keys, NULL, NULL, NULL));
    check(kvt_release(cache, lease));
}

int main(void) {
    kvt_region region = {
        .size = sizeof region, .base = kv, .stride_bytes = sizeof kv[0], .bytes = sizeof kv[0]};
    kvt_memory memory = {.size = sizeof memory, .regions = &region, .n_regions = 1};
    kvt_config config = {.size = sizeof config,
                         .space = kvt_key_with((kvt_key){0}, KVT_FIELD_MODEL, "toy", strlen("toy")),
                         .block_tokens = BLOCK_TOKENS,
                         .block_bytes = sizeof kv[0],
                         .gpu_blocks = GPU_BLOCKS,
                         .host_bytes = 1 << 20,
                         .device = KVT_DEVICE_CPU};
    kvt_cache *cache;
    check(kvt_open(&config, &memory, &cache));

    /* Chat 0 has two turns, chat 1 pushes it off the GPU, and then chat 0 comes back. */
    const uint32_t turns[][2] = {{0, 40}, {0, 70}, {1, MAX_TOKENS}, {0, 100}};
    for (size_t turn = 0; turn < sizeof turns / sizeof *turns; turn++) {
        uint32_t tokens[MAX_TOKENS];
        for (uint32_t i = 0; i < MAX_TOKENS; i++) tokens[i] = 1000 * turns[turn][0] + i;
        serve(cache, config.space, tokens, turns[turn][1]);
        check(kvt_wait_idle(cache, KVT_FOREVER)); /* stands for the time between requests */
    }
    kvt_close(cache);
    return 0;
}

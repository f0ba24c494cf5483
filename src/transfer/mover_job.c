/* One plan's pipeline. A block first fills its buffer, a host slot or staging, and is then
 * forwarded from it. Both steps start in the plan's order, so the oldest block always holds the
 * staging that it needs, and nothing is forwarded past a block that failed to fill. */
#include <stdlib.h>

#include "base/util.h"
#include "transfer/mover_state.h"

enum {
    /* Two keep the device busy. A third would only make batches smaller, and a cancel slower. */
    PARTS_PER_JOB = 2,
    /* A copy has a fixed cost in CUDA calls, so one ends only when it has reached both of these. */
    PART_BYTES = 32 << 20,
    PART_BLOCKS = 64,
    /* But a back end, or the blocks that want the same staging, should not wait that long. */
    PIPELINED_PART_BYTES = 4 << 20,
};

typedef enum block_state {
    WAITING,
    FILLING,
    FILLED,
    FORWARDING,
    LAYERED, /* in host memory, and copied by the pass over the layers */
    DONE,    /* or given up, or left to another replica */
} block_state;

#define NO_SLOT UINT32_MAX

typedef struct kvi_block {
    uint32_t run;
    uint32_t offset;  /* within the run */
    uint32_t staging; /* the slot that it holds now */
    uint8_t state;
    bool staged;
} kvi_block;

static const kvi_run *run_of(const kvi_job *job, uint32_t at) {
    return &job->plan.runs[job->blocks[at].run];
}

static kvi_direction direction_of(const kvi_job *job) {
    return job->header.kind == KVT_PLAN_STORE ? KVI_TO_HOST : KVI_TO_DEVICE;
}

/* The slower end of a run: its back end, if it has one. */
static kvt_tier far_tier(const kvi_run *run) {
    return (kvt_tier)KVI_MAX(run->source, run->destination);
}

/* Replicas hold the same bytes, so only one writes a host slot, the disk or the server. Another
 * that needs a block on its GPU cannot know when that slot is filled, and reads for itself. */
static kvi_block first_state(const kvt_mover *mover, const kvi_job *job, const kvi_run *run,
                             uint32_t at) {
    bool to_gpu = run->destination == KVT_GPU, shared = to_gpu && job->flags & KVT_SUBMIT_SHARE;
    uint32_t replicas = mover->config->user.replicas;
    uint32_t owner = shared ? kvi_share_owner(at, job->header.n_blocks, replicas) : 0;
    bool ours = owner == mover->replica;
    kvi_block block = {.staging = NO_SLOT, .state = WAITING};
    if (job->header.kind == KVT_PLAN_LOOKUP) return block;
    if (!ours && (shared || !to_gpu))
        block.state = DONE;
    else if (run->source != KVT_HOST)
        block.staged = !run->has_host || !ours;
    else
        block.state = to_gpu && job->flags & KVT_SUBMIT_LAYERWISE ? LAYERED : FILLED;
    return block;
}

kvt_status kvi_job_prepare(const kvt_mover *mover, kvi_job *job) {
    uint32_t n_blocks = job->header.n_blocks;
    if (!n_blocks) return KVT_OK;
    job->blocks = malloc(n_blocks * sizeof *job->blocks);
    if (job->blocks && job->uses_backend) job->ios = malloc(n_blocks * sizeof *job->ios);
    if (!job->blocks || (job->uses_backend && !job->ios)) return kvi_no_memory("a plan");
    bool layered = false;
    for (uint32_t r = 0, at = 0; r < job->header.n_runs; r++) {
        for (uint32_t offset = 0; offset < job->plan.runs[r].count; offset++, at++) {
            kvi_block block = first_state(mover, job, &job->plan.runs[r], at);
            block.run = r;
            block.offset = offset;
            job->blocks[at] = block;
            layered |= block.state == LAYERED;
        }
    }
    if (layered) job->layer = kvi_layout_next_layer(&mover->layout, 0);
    job->limit = n_blocks;
    return KVT_OK;
}

void kvi_job_release(kvi_job *job) {
    free(job->plan.header);
    free(job->blocks);
    free(job->ios);
}

/* ---- Buffers ---- */

static bool take_buffer(kvt_mover *mover, kvi_job *job, uint32_t at) {
    kvi_block *block = &job->blocks[at];
    if (!block->staged || block->staging != NO_SLOT) return true;
    kvi_side *side = &mover->sides[direction_of(job)];
    uint32_t *held = &side->staging_held[far_tier(run_of(job, at))];
    if (!side->n_free_staging || *held == side->staging_quota) return false;
    ++*held;
    block->staging = side->free_staging[--side->n_free_staging];
    return true;
}

static void retire(kvt_mover *mover, kvi_job *job, uint32_t at) {
    kvi_block *block = &job->blocks[at];
    block->state = DONE;
    if (block->staging == NO_SLOT) return;
    kvi_side *side = &mover->sides[direction_of(job)];
    side->staging_held[far_tier(run_of(job, at))]--;
    side->free_staging[side->n_free_staging++] = block->staging;
    block->staging = NO_SLOT;
}

static kvi_block_place place_of(const kvt_mover *mover, const kvi_job *job, uint32_t at) {
    const kvi_block *block = &job->blocks[at];
    const kvi_run *run = run_of(job, at);
    const kvi_host_pool *pool = block->staged ? &mover->staging.pool : &mover->host.pool;
    uint32_t slot = block->staged ? block->staging : job->plan.slots[KVT_HOST][at];
    return (kvi_block_place){.group = run->group,
                             .id = kvi_run_uses(run, KVT_GPU) ? job->plan.slots[KVT_GPU][at] : 0,
                             .host = kvi_host_slot(pool, slot),
                             .chunk = kvi_host_chunk(pool, slot)};
}

/* ---- Ends ---- */

static void count_arrivals(kvi_job *job) {
    while (job->arrived < job->limit && job->blocks[job->arrived].state == DONE) job->arrived++;
}

void kvi_job_fail(kvt_mover *mover, kvi_job *job, uint32_t at, kvt_status status, kvt_tier tier) {
    if (at >= job->limit) return;
    for (uint32_t i = at; i < job->limit; i++)
        if (job->blocks[i].state != FILLING && job->blocks[i].state != FORWARDING)
            retire(mover, job, i);
    job->limit = at;
    job->arrived = KVI_MIN(job->arrived, at);
    job->completion.status = status;
    job->completion.failed_tier = tier;
}

/* The tier that a block is waiting for. */
static kvt_tier awaited_tier(const kvi_job *job, uint32_t at) {
    const kvi_run *run = run_of(job, at);
    switch (job->blocks[at].state) {
    case WAITING:
        return far_tier(run) >= KVT_SSD ? far_tier(run) : KVT_GPU;
    case FILLING:
        return (kvt_tier)run->source;
    default:
        return (kvt_tier)run->destination;
    }
}

/* Once the engine may have computed on one layer, it needs the others. */
static bool outlives_deadline(const kvi_job *job, uint32_t at) {
    const kvi_run *run = run_of(job, at);
    switch (job->blocks[at].state) {
    case FILLING:
        return run->source == KVT_GPU && run->destination == KVT_HOST;
    case FORWARDING:
        return run->destination == KVT_GPU;
    case LAYERED:
        return job->layers_begun;
    default:
        return job->blocks[at].state == DONE;
    }
}

void kvi_job_stop(kvt_mover *mover, kvi_job *job, kvt_status status) {
    count_arrivals(job);
    uint32_t at = job->arrived;
    while (status == KVT_TIMED_OUT && at < job->limit && outlives_deadline(job, at)) at++;
    if (at < job->limit) kvi_job_fail(mover, job, at, status, awaited_tier(job, at));
}

static void end_step(kvt_mover *mover, kvi_job *job, uint32_t at) {
    kvi_block *block = &job->blocks[at];
    if (block->state == FILLING && at < job->limit && job->header.kind != KVT_PLAN_LOOKUP &&
        run_of(job, at)->destination != KVT_HOST)
        block->state = FILLED;
    else
        retire(mover, job, at);
}

void kvi_job_take_io(kvt_mover *mover, kvi_io *io) {
    kvi_job *job = io->context;
    uint32_t at = (uint32_t)(io - job->ios);
    const kvi_run *run = run_of(job, at);
    job->ios_out--;
    if (io->status == KVT_CORRUPT && !job->reported) job->completion.checksum_failures++;
    if (io->op == KVI_IO_EXISTS && io->status == KVT_OK && at < job->limit)
        job->completion.found[at / 8] |= (uint8_t)(1u << at % 8);
    if (io->status != KVT_OK && !(io->op == KVI_IO_EXISTS && io->status == KVT_NOT_FOUND))
        kvi_job_fail(mover, job, at, io->status,
                     (kvt_tier)(io->op == KVI_IO_WRITE ? run->destination : run->source));
    end_step(mover, job, at);
}

void kvi_job_take_part(kvt_mover *mover, kvi_part *part) {
    kvi_job *job = part->job;
    kvi_side *side = &mover->sides[direction_of(job)];
    job->parts_out--;
    if (part->copy.status != KVT_OK) {
        uint32_t at = part->first;
        /* The layers that were still to come are lost to every such block. */
        for (uint32_t i = at; part->layer != KVI_WHOLE_BLOCK && i-- > 0;)
            if (job->blocks[i].state == LAYERED) at = i;
        kvi_job_fail(mover, job, at, KVT_DEVICE, KVT_GPU);
    }
    for (uint32_t at = part->first; at < part->end && part->layer == KVI_WHOLE_BLOCK; at++)
        end_step(mover, job, at);
    part->job = NULL;
    part->next = side->idle_parts;
    side->idle_parts = part;
}

/* ---- Starts ---- */

/* What one call of kvi_job_advance has gathered and not yet submitted. */
typedef struct batch {
    kvt_mover *mover;
    kvi_job *job;
    kvi_part *part;
    kvi_io *ios[KVT_TIERS], *last_io[KVT_TIERS];
} batch;

static void add_io(batch *out, uint32_t at, kvi_io_op op, kvt_tier tier) {
    kvi_job *job = out->job;
    const kvi_run *run = run_of(job, at);
    uint32_t offset = job->blocks[at].offset;
    kvi_io *io = &job->ios[at];
    *io = (kvi_io){.op = op,
                   .record = {.key = job->plan.keys[at],
                              .slot = tier == KVT_SSD ? job->plan.slots[KVT_SSD][at] : 0,
                              .position = run->position + offset,
                              .group = run->group},
                   .buffer = op == KVI_IO_EXISTS ? NULL : place_of(out->mover, job, at).host,
                   .deadline_us = job->deadline_us,
                   .plan_id = job->header.id,
                   .context = job};
    if (out->mover->config->groups[run->group].kind == KVT_GROUP_FULL)
        io->record.parent = offset ? job->plan.keys[at - 1] : run->parent;
    *(out->ios[tier] ? &out->last_io[tier]->next : &out->ios[tier]) = io;
    out->last_io[tier] = io;
    job->ios_out++;
}

static void submit_part(batch *out) {
    kvi_part *part = out->part;
    if (!part) return;
    out->part = NULL;
    part->copy = (kvi_copy){.direction = direction_of(out->job),
                            .pieces = part->pieces.pieces,
                            .n_pieces = part->pieces.count,
                            .fence = out->job->fence,
                            .done = kvi_mover_copy_done,
                            .context = out->mover};
    out->mover->device->ops->submit(out->mover->device, &part->copy);
}

static bool open_part(batch *out, uint32_t at, uint64_t layer) {
    kvi_side *side = &out->mover->sides[direction_of(out->job)];
    kvi_part *part = side->idle_parts;
    if (!part || out->job->parts_out == PARTS_PER_JOB) return false;
    side->idle_parts = part->next;
    part->job = out->job;
    part->first = part->end = at;
    part->layer = layer;
    part->pieces.count = part->pieces.bytes = 0;
    out->job->parts_out++;
    out->part = part;
    return true;
}

/* Whole blocks in one part are consecutive, so that its end can find them. */
static bool may_extend(const batch *out, uint32_t at, uint64_t layer) {
    const kvi_part *part = out->part;
    const kvi_job *job = out->job;
    if (part->layer != layer || (layer == KVI_WHOLE_BLOCK && part->end != at)) return false;
    if (job->blocks[at].staged || run_of(job, at)->destination >= KVT_SSD)
        return part->pieces.bytes < PIPELINED_PART_BYTES;
    return part->pieces.bytes < PART_BYTES || at - part->first < PART_BLOCKS;
}

/* False if the block has to wait for a part. */
static bool add_copy(batch *out, uint32_t at, uint64_t layer) {
    const kvi_layout *layout = &out->mover->layout;
    kvi_block_place place = place_of(out->mover, out->job, at);
    if (!out->part || !may_extend(out, at, layer) ||
        !kvi_pieces_add(&out->part->pieces, layout, &place, layer)) {
        submit_part(out);
        if (!open_part(out, at, layer)) return false;
        (void)kvi_pieces_add(&out->part->pieces, layout, &place, layer); /* any one block fits */
    }
    out->part->end = at + 1;
    out->job->layers_begun |= layer != KVI_WHOLE_BLOCK;
    if (direction_of(out->job) == KVI_TO_HOST) {
        /* Or the rest of a larger block, perhaps another tenant's, would be stored with it. */
        uint64_t used = layout->group_bytes[place.group];
        memset(place.host + used, 0, out->mover->config->user.block_bytes - used);
    }
    return true;
}

static void fill_blocks(batch *out) {
    kvi_job *job = out->job;
    for (; job->begun < job->limit; job->begun++) {
        uint32_t at = job->begun;
        if (job->blocks[at].state != WAITING) continue;
        if (!take_buffer(out->mover, job, at)) return;
        kvt_tier source = (kvt_tier)run_of(job, at)->source;
        if (source != KVT_GPU) {
            add_io(out, at, job->header.kind == KVT_PLAN_LOOKUP ? KVI_IO_EXISTS : KVI_IO_READ,
                   source);
        } else if (!add_copy(out, at, KVI_WHOLE_BLOCK)) {
            retire(out->mover, job, at); /* an older job may need the staging to go on */
            job->blocks[at].state = WAITING;
            return;
        }
        job->blocks[at].state = FILLING;
    }
}

static void forward_blocks(batch *out) {
    kvi_job *job = out->job;
    for (; job->forwarded < job->limit; job->forwarded++) {
        uint32_t at = job->forwarded;
        kvi_block *block = &job->blocks[at];
        if (block->state == DONE || block->state == LAYERED) continue;
        if (block->state != FILLED) return;
        kvt_tier destination = (kvt_tier)run_of(job, at)->destination;
        if (destination != KVT_GPU)
            add_io(out, at, KVI_IO_WRITE, destination);
        else if (!add_copy(out, at, KVI_WHOLE_BLOCK))
            return;
        block->state = FORWARDING;
    }
}

/* Only blocks that start in host memory go layer by layer. One from a back end is copied whole as
 * it comes: no layer is complete before the last read, and until then the device has time. */
static void copy_layers(batch *out) {
    kvi_job *job = out->job;
    while (job->layer != KVI_WHOLE_BLOCK) {
        for (; job->layer_block < job->limit; job->layer_block++)
            if (job->blocks[job->layer_block].state == LAYERED &&
                !add_copy(out, job->layer_block, job->layer))
                return;
        job->layer = kvi_layout_next_layer(&out->mover->layout, job->layer + 1);
        job->layer_block = 0;
    }
    if (job->parts_out || !(job->flags & KVT_SUBMIT_LAYERWISE)) return;
    for (; job->layer_block < job->limit; job->layer_block++)
        if (job->blocks[job->layer_block].state == LAYERED)
            retire(out->mover, job, job->layer_block);
}

void kvi_job_advance(kvt_mover *mover, kvi_job *job) {
    batch out = {.mover = mover, .job = job};
    fill_blocks(&out);
    forward_blocks(&out);
    copy_layers(&out);
    submit_part(&out);
    for (kvt_tier tier = KVT_SSD; tier < KVT_TIERS; tier++)
        if (out.ios[tier]) mover->backends[tier]->ops->submit(mover->backends[tier], out.ios[tier]);
    count_arrivals(job);
}

uint64_t kvi_job_layers_ready(const kvt_mover *mover, const kvi_job *job) {
    /* After a failure the engine computes into the rest, so no copy may be left when it hears. */
    if (job->completion.status != KVT_OK || job->forwarded < job->header.n_blocks) return 0;
    uint64_t ready = job->layer;
    const kvi_part *parts = mover->sides[KVI_TO_DEVICE].parts;
    for (const kvi_part *part = parts; part < parts + KVI_PARTS; part++)
        if (part->job == job)
            ready = part->layer == KVI_WHOLE_BLOCK ? 0 : KVI_MIN(ready, part->layer);
    return ready;
}

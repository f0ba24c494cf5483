/* NCCL on the caller's communicator, stream and thread.
 *
 * An operation that has failed usually never ends, so nothing here synchronises: it polls the event
 * and the communicator's error together, until a deadline. */
#include <dlfcn.h>
#include <nccl.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "base/util.h"
#include "gpu.h"

enum { STAGING_BLOCKS = 16, SPIN_US = 200, NAP_US = 50 };
#define VOTE_BYTES (KVI_VOTE_WORDS * sizeof(uint64_t))

#define NCCL_CALLS(X)                                                                              \
    X(AllGather)                                                                                   \
    X(AllReduce)                                                                                   \
    X(CommCount)                                                                                   \
    X(CommCuDevice)                                                                                \
    X(CommGetAsyncError) X(CommUserRank) X(GetErrorString) X(GroupEnd) X(GroupStart) X(Recv) X(Send)

struct kvi_link {
    kvi_gpu *gpu;
    ncclComm_t comm;
    kvi_link_shape shape;
    void *library;
    struct {
#define MEMBER(name) __typeof__(&nccl##name) name; /* NOLINT(bugprone-macro-parentheses) */
        NCCL_CALLS(MEMBER)
    } nccl;

    char *staging;
    char *pinned; /* a copy list, then a vote going out, then one coming in */
    cudaEvent_t event;

    bool failed;
    kvi_why failure;
    bool unmarked;  /* the stream may have work that the event is not behind */
    bool unsettled; /* NCCL may still add work to the stream */
};

/* A communicator means something only to the copy of NCCL that made it, so none is loaded here. */
static kvt_status find_nccl(kvi_link *link) {
    link->library = dlopen("libnccl.so.2", RTLD_NOW | RTLD_NOLOAD);
#define FIND(name)                                                                                 \
    {                                                                                              \
        void *found = dlsym(link->library ? link->library : RTLD_DEFAULT, "nccl" #name);           \
        if (!found) {                                                                              \
            return kvi_fail(KVT_UNSUPPORTED, "this process has not loaded a libnccl.so.2 with %s", \
                            "nccl" #name);                                                         \
        }                                                                                          \
        memcpy(&link->nccl.name, &found, sizeof found);                                            \
    }
    NCCL_CALLS(FIND)
    return KVT_OK;
}

static kvt_status check_nccl(const kvi_link *link, ncclResult_t result, const char *what) {
    if (result == ncclSuccess) return KVT_OK;
    return kvi_fail(KVT_DEVICE, "%s failed: %s", what, link->nccl.GetErrorString(result));
}

/* Between two polls. Yields at first, since most waits are short. False after the deadline. */
static bool pause_until(uint64_t since_us, uint64_t deadline_us) {
    uint64_t now_us = kvi_now_us();
    if (now_us >= deadline_us) return false;
    if (now_us - since_us < SPIN_US) {
        sched_yield();
    } else {
        nanosleep(&(struct timespec){.tv_nsec = NAP_US * 1000L}, NULL);
    }
    return true;
}

static kvt_status timed_out(const char *what) {
    return kvi_fail(KVT_TIMED_OUT, "%s did not end in time; a rank may have stopped", what);
}

/* On a non-blocking communicator, the work is in the stream only once the call has settled. */
static kvt_status settle(kvi_link *link, const kvi_link_call *call, ncclResult_t result,
                         const char *what) {
    link->unsettled = true;
    for (uint64_t since_us = kvi_now_us(); result == ncclInProgress;) {
        KVI_TRY(check_nccl(link, link->nccl.CommGetAsyncError(link->comm, &result), what));
        if (result == ncclInProgress && !pause_until(since_us, call->deadline_us)) {
            return timed_out(what);
        }
    }
    link->unsettled = false;
    return check_nccl(link, result, what);
}

static kvt_status mark(kvi_link *link, const kvi_link_call *call) {
    KVI_TRY(kvi_check(link->gpu, cudaEventRecord(link->event, call->stream), "cudaEventRecord"));
    link->unmarked = false;
    return KVT_OK;
}

/* The error is read after the event, since a kernel that NCCL gave up on ends as well. */
static kvt_status await_stream(kvi_link *link, const kvi_link_call *call, const char *what) {
    KVI_TRY(mark(link, call));
    for (uint64_t since_us = kvi_now_us();;) {
        cudaError_t reached = cudaEventQuery(link->event);
        if (reached != cudaErrorNotReady && kvi_check(link->gpu, reached, what) != KVT_OK) {
            kvi_latch(link->gpu);
            return KVT_DEVICE;
        }
        ncclResult_t state = ncclSuccess;
        KVI_TRY(check_nccl(link, link->nccl.CommGetAsyncError(link->comm, &state), what));
        if (state != ncclInProgress) KVI_TRY(check_nccl(link, state, what));
        if (reached == cudaSuccess) return KVT_OK;
        if (!pause_until(since_us, call->deadline_us)) return timed_out(what);
    }
}

/* In one group, or each rank's send would wait for a receive that is queued behind the other's. */
static ncclResult_t swap_votes(kvi_link *link, const kvi_link_call *call) {
    ncclResult_t result = link->nccl.GroupStart();
    if (result != ncclSuccess) return result;
    result = link->nccl.Send(link->staging, KVI_VOTE_WORDS, ncclUint64, call->peer, link->comm,
                             call->stream);
    if (result == ncclSuccess || result == ncclInProgress) {
        result = link->nccl.Recv(link->staging + VOTE_BYTES, KVI_VOTE_WORDS, ncclUint64, call->peer,
                                 link->comm, call->stream);
    }
    ncclResult_t ended = link->nccl.GroupEnd();
    return result == ncclSuccess || result == ncclInProgress ? ended : result;
}

static kvt_status run_vote(kvi_link *link, const kvi_link_call *call, uint64_t *words) {
    const char *what = "the ranks' agreement";
    uint64_t *ours = (uint64_t *)(link->pinned + KVI_LIST_BYTES);
    uint64_t *theirs = ours + KVI_VOTE_WORDS;
    memcpy(ours, words, VOTE_BYTES);
    link->unmarked = true;
    KVI_TRY(kvi_check(
        link->gpu,
        cudaMemcpyAsync(link->staging, ours, VOTE_BYTES, cudaMemcpyHostToDevice, call->stream),
        "cudaMemcpyAsync"));
    ncclResult_t result =
        call->peer != KVI_ALL_RANKS
            ? swap_votes(link, call)
            : link->nccl.AllReduce(link->staging, link->staging + VOTE_BYTES, KVI_VOTE_WORDS,
                                   ncclUint64, ncclMin, link->comm, call->stream);
    KVI_TRY(settle(link, call, result, what));
    KVI_TRY(kvi_check(link->gpu,
                      cudaMemcpyAsync(theirs, link->staging + VOTE_BYTES, VOTE_BYTES,
                                      cudaMemcpyDeviceToHost, call->stream),
                      "cudaMemcpyAsync"));
    KVI_TRY(await_stream(link, call, what));
    for (int i = 0; i < KVI_VOTE_WORDS; i++) words[i] = KVI_MIN(words[i], theirs[i]);
    return KVT_OK;
}

/* Leaves the last launch in the stream; the list is free again after the next wait. */
static kvt_status stage(kvi_link *link, const kvi_link_call *call, const kvi_staged *pieces,
                        size_t n_pieces, bool packing) {
    for (kvi_cursor cursor = {0}; cursor.piece < n_pieces;) {
        kvi_copy_list list = kvi_list_at(link->pinned);
        while (cursor.piece < n_pieces && list.count < KVI_LIST_ROOM) {
            const kvi_staged *piece = &pieces[cursor.piece];
            char *staged = link->staging + piece->offset;
            kvi_list_add(&list, packing ? staged : piece->device, packing ? piece->device : staged,
                         piece->bytes, KVI_KERNEL_ENTRY_BYTES, &cursor);
        }
        link->unmarked = true;
        KVI_TRY(kvi_check(link->gpu, kvi_launch(&list, STAGING_BLOCKS, call->stream),
                          "cudaLaunchKernel"));
        if (cursor.piece < n_pieces) KVI_TRY(await_stream(link, call, "staging blocks"));
    }
    return KVT_OK;
}

static kvt_status run_round(kvi_link *link, const kvi_link_call *call, const kvi_round *round) {
    KVI_TRY(stage(link, call, round->pack, round->n_pack, true));
    link->unmarked = true;
    const char *what;
    ncclResult_t result;
    if (call->peer == KVI_ALL_RANKS) {
        what = "ncclAllGather";
        result =
            link->nccl.AllGather(link->staging + (size_t)link->shape.rank * round->bytes,
                                 link->staging, round->bytes, ncclUint8, link->comm, call->stream);
    } else if (round->n_pack > 0) {
        what = "ncclSend";
        result = link->nccl.Send(link->staging, round->bytes, ncclUint8, call->peer, link->comm,
                                 call->stream);
    } else {
        what = "ncclRecv";
        result = link->nccl.Recv(link->staging, round->bytes, ncclUint8, call->peer, link->comm,
                                 call->stream);
    }
    KVI_TRY(settle(link, call, result, what));
    /* Unpacking queued behind an operation that is later aborted would write its garbage into
     * blocks that may have new owners by then. So it is queued only once the bytes are here. */
    KVI_TRY(await_stream(link, call, what));
    if (round->n_unpack == 0) return KVT_OK;
    KVI_TRY(stage(link, call, round->unpack, round->n_unpack, false));
    return await_stream(link, call, "staging blocks");
}

static kvt_status check_call(kvi_link *link, const kvi_link_call *call) {
    KVI_TRY(kvi_check_stream(link->gpu, call->stream));
    /* Recording is the one test of a stream's GPU that every CUDA 12 has. */
    cudaError_t error = cudaEventRecord(link->event, call->stream);
    if (error != cudaErrorInvalidResourceHandle)
        return kvi_check(link->gpu, error, "cudaEventRecord");
    return kvi_fail(KVT_INVALID, "the stream is not one of GPU %d", link->gpu->index);
}

static kvt_status enter(kvi_link *link, kvi_visit *visit) {
    if (link->failed) return kvi_fail(KVT_DEVICE, "after an earlier error: %s", link->failure.text);
    kvt_status status = kvi_tell(kvi_enter(link->gpu, visit), &link->failure);
    link->failed = status != KVT_OK;
    return status;
}

static kvt_status leave(kvi_link *link, const kvi_link_call *call, kvi_visit *visit,
                        kvt_status status) {
    /* So that closing can tell when the buffers are free. */
    if (link->unmarked) link->unmarked = cudaEventRecord(link->event, call->stream) != cudaSuccess;
    kvi_leave(link->gpu, visit);
    link->failed = status != KVT_OK && status != KVT_INVALID;
    return kvi_tell(status, &link->failure);
}

static kvt_status vote(kvi_link *link, const kvi_link_call *call, uint64_t words[KVI_VOTE_WORDS],
                       kvi_why *why) {
    kvi_visit visit;
    KVI_TRY(kvi_tell(enter(link, &visit), why));
    uint64_t range = kvi_range_start("nccl: agree", VOTE_BYTES);
    kvt_status status = check_call(link, call);
    if (status == KVT_OK) status = run_vote(link, call, words);
    kvi_range_end(range);
    return kvi_tell(leave(link, call, &visit, status), why);
}

static kvt_status exchange(kvi_link *link, const kvi_link_call *call, const kvi_round *round,
                           kvi_why *why) {
    kvi_visit visit;
    KVI_TRY(kvi_tell(enter(link, &visit), why));
    uint64_t range = kvi_range_start("nccl: move", round->bytes);
    kvt_status status = check_call(link, call);
    if (status == KVT_OK) status = run_round(link, call, round);
    kvi_range_end(range);
    return kvi_tell(leave(link, call, &visit, status), why);
}

static bool is_idle(const kvi_link *link, uint64_t deadline_us) {
    if (!link->event) return true;
    for (uint64_t since_us = kvi_now_us(); !link->unmarked && !link->unsettled;) {
        cudaError_t reached = cudaEventQuery(link->event);
        if (reached != cudaErrorNotReady) return reached == cudaSuccess;
        if (!pause_until(since_us, deadline_us)) break;
    }
    return false;
}

static void free_buffers(kvi_link *link, uint64_t deadline_us) {
    kvi_gpu *gpu = link->gpu;
    /* cudaFree would wait for ever for an operation that is stuck. */
    if (is_idle(link, deadline_us)) {
        if (link->staging) kvi_check_undo(gpu, cudaFree(link->staging), "cudaFree");
        if (link->pinned) kvi_check_undo(gpu, cudaFreeHost(link->pinned), "cudaFreeHost");
    } else {
        kvi_log(gpu->config, KVT_LOG_WARNING,
                "NCCL work on GPU %d has not ended, so its staging buffer stays allocated; abort "
                "the communicator before kvt_nccl_close",
                gpu->index);
    }
    if (link->event) kvi_check_undo(gpu, cudaEventDestroy(link->event), "cudaEventDestroy");
}

static void close_link(kvi_link *link, uint64_t deadline_us) {
    kvi_visit visit;
    if (kvi_enter(link->gpu, &visit) == KVT_OK) {
        free_buffers(link, deadline_us);
        kvi_leave(link->gpu, &visit);
    }
    if (link->library) dlclose(link->library);
    free(link);
}

static kvt_status learn_shape(kvi_link *link) {
    int index = -1;
    KVI_TRY(
        check_nccl(link, link->nccl.CommCount(link->comm, &link->shape.ranks), "ncclCommCount"));
    KVI_TRY(check_nccl(link, link->nccl.CommUserRank(link->comm, &link->shape.rank),
                       "ncclCommUserRank"));
    KVI_TRY(check_nccl(link, link->nccl.CommCuDevice(link->comm, &index), "ncclCommCuDevice"));
    if (index == link->gpu->index) return KVT_OK;
    return kvi_fail(KVT_INVALID, "the communicator is on GPU %d and the mover on GPU %d", index,
                    link->gpu->index);
}

static kvt_status make_buffers(kvi_link *link, size_t staging_bytes) {
    kvi_gpu *gpu = link->gpu;
    unsigned flags = cudaHostAllocPortable | cudaHostAllocMapped;
    KVI_TRY(kvi_check(gpu,
                      cudaMalloc((void **)&link->staging, KVI_MAX(staging_bytes, 2 * VOTE_BYTES)),
                      "cudaMalloc"));
    KVI_TRY(kvi_check(gpu,
                      cudaHostAlloc((void **)&link->pinned, KVI_LIST_BYTES + 2 * VOTE_BYTES, flags),
                      "cudaHostAlloc"));
    return kvi_check(gpu, cudaEventCreateWithFlags(&link->event, cudaEventDisableTiming),
                     "cudaEventCreateWithFlags");
}

static kvt_status set_up(kvi_link *link, size_t staging_bytes) {
    kvi_gpu *gpu = link->gpu;
    if (!gpu->has_kernel) {
        return kvi_fail(KVT_UNSUPPORTED,
                        "NCCL transfers need the copy kernel, which was not built "
                        "for GPU %d's architecture",
                        gpu->index);
    }
    KVI_TRY(find_nccl(link));
    kvi_visit visit;
    KVI_TRY(kvi_enter(gpu, &visit));
    kvt_status status = learn_shape(link);
    if (status == KVT_OK) status = make_buffers(link, staging_bytes);
    kvi_leave(gpu, &visit);
    return status;
}

static kvt_status open_link(kvi_device *device, void *comm, size_t staging_bytes, kvi_link **opened,
                            kvi_link_shape *shape, kvi_why *why) {
    kvi_link *link = calloc(1, sizeof *link);
    if (!link) return kvi_tell(kvi_no_memory("an NCCL link"), why);
    link->gpu = (kvi_gpu *)device;
    link->comm = comm;
    kvt_status status = kvi_tell(set_up(link, staging_bytes), why);
    if (status != KVT_OK) {
        close_link(link, 0);
        return status;
    }
    *shape = link->shape;
    *opened = link;
    return KVT_OK;
}

const kvi_link_ops kvi_nccl_link = {
    .open = open_link, .vote = vote, .exchange = exchange, .close = close_link};

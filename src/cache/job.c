#include "cache/job.h"

#include <inttypes.h>
#include <stdlib.h>

#include "cache/transfer.h"

kvt_status kvi_job_new(kvt_cache *cache, const kvi_job_ops *ops, bool with_ticket, kvi_job **out) {
    kvi_job *job = malloc(sizeof *job);
    if (!job) return kvi_no_memory("a ticket");
    *job = (kvi_job){.ops = ops};
    kvi_list_init(&job->link);
    kvi_list_init(&job->transfers);
    kvt_status status = with_ticket ? kvi_handles_add(&cache->tickets, &cache->sequence, job,
                                                      "tickets", &job->result.ticket)
                                    : KVT_OK;
    if (status == KVT_OK)
        *out = job;
    else
        free(job);
    return status;
}

static void update_flag(kvt_cache *cache) {
    if (cache->flag_wanted) kvi_flag_set(&cache->flag, !kvi_list_empty(&cache->results));
}

void kvi_job_free(kvt_cache *cache, kvi_job *job) {
    if (!job) return;
    kvi_list_remove(&job->link);
    if (job->result.ticket) kvi_handles_remove(&cache->tickets, job->result.ticket);
    free(job->prefetch);
    free(job);
}

void kvi_job_end(kvt_cache *cache, kvi_job *job) {
    if (job->fence) kvi_mover_drop_fence(cache->mover, job->fence);
    if (!job->result.ticket) {
        kvi_job_free(cache, job);
        return;
    }
    job->done = true;
    kvi_list_append(&cache->results, &job->link);
    update_flag(cache);
    kvi_announce_change(cache);
}

void kvi_job_wait(kvt_cache *cache, kvi_job *job) {
    if (!job->deadline_us)
        job->deadline_us = kvi_now_us() + cache->config->user.load_timeout_ms * 1000ull;
    kvi_list_append(&cache->waiting, &job->link);
}

uint32_t kvi_job_timeout_ms(const kvt_cache *cache, const kvi_job *job) {
    if (!job->deadline_us) return cache->config->user.load_timeout_ms;
    uint64_t now_us = kvi_now_us();
    return now_us < job->deadline_us ? (uint32_t)kvi_ceil_div(job->deadline_us - now_us, 1000) : 1;
}

void kvi_job_wake_all(kvt_cache *cache) {
    cache->wake_jobs = false;
    if (kvi_list_empty(&cache->waiting)) return;
    uint64_t now_us = kvi_now_us();
    /* A job that waits again joins the list behind the one that is last now. */
    const kvi_list *last = cache->waiting.previous;
    for (bool was_last = false; !was_last;) {
        kvi_job *job = KVI_OWNER(cache->waiting.next, kvi_job, link);
        was_last = &job->link == last;
        kvi_list_remove(&job->link);
        if (job->result.status == KVT_OK && now_us >= job->deadline_us) {
            job->result.status = KVT_TIMED_OUT;
            cache->stats.timeouts++;
        }
        job->ops->resume(cache, job);
    }
    kvi_announce_change(cache);
}

void kvi_job_cancel(kvt_cache *cache, kvi_job *job) {
    if (job->done) return;
    if (!kvi_list_empty(&job->link)) {
        kvi_list_remove(&job->link);
        job->result.status = KVT_CANCELLED;
        cache->stats.cancels++;
        job->ops->resume(cache, job);
        return;
    }
    /* The end of its last transfer may free the job. */
    const kvi_list *last = job->transfers.previous;
    kvi_list *link = job->transfers.next;
    for (bool was_last = false; !was_last;) {
        kvi_transfer *transfer = KVI_OWNER(link, kvi_transfer, job_link);
        was_last = link == last;
        link = link->next;
        kvi_transfer_cancel(cache, transfer);
    }
}

kvt_status kvi_job_find(kvt_cache *cache, kvt_ticket ticket, kvi_job **job) {
    *job = kvi_handles_find(&cache->tickets, ticket);
    if (*job) return KVT_OK;
    return kvi_fail(KVT_STALE, "ticket %#" PRIx64 " has given its result, or never existed",
                    ticket);
}

kvt_status kvt_cancel(kvt_cache *cache, kvt_ticket ticket) {
    KVI_TRY(kvi_enter(cache));
    kvi_job *job;
    kvt_status status = kvi_job_find(cache, ticket, &job);
    if (status == KVT_OK) kvi_job_cancel(cache, job);
    return kvi_leave(cache, status);
}

static void take_result(kvt_cache *cache, kvi_job *job, kvt_result *result, uint32_t size) {
    kvi_struct_write(result, size, &job->result, sizeof *result);
    kvi_job_free(cache, job);
    update_flag(cache);
}

/* `deadline_us` is NULL for a poll. */
static kvt_status take_results(kvt_cache *cache, const uint64_t *deadline_us, kvt_result *results,
                               size_t capacity, size_t *count) {
    if (!count || !capacity) return kvi_fail(KVT_INVALID, "count is NULL, or capacity is 0");
    KVI_TRY(kvi_struct_check(results, sizeof *results, "kvt_result"));
    KVI_TRY(kvi_enter(cache));
    while (deadline_us && kvi_list_empty(&cache->results) && kvi_await_change(cache, *deadline_us))
        continue;
    size_t taken = 0;
    for (kvi_list *link = cache->results.next; taken < capacity && link != &cache->results;) {
        kvi_job *job = KVI_OWNER(link, kvi_job, link);
        link = link->next;
        take_result(cache, job, kvi_struct_at(results, taken++), results->size);
    }
    *count = taken;
    if (taken || !deadline_us) return kvi_leave(cache, KVT_OK);
    return kvi_leave(cache, kvi_fail(KVT_TIMED_OUT, "no result came in time"));
}

kvt_status kvt_poll(kvt_cache *cache, kvt_result *results, size_t capacity, size_t *count) {
    return take_results(cache, NULL, results, capacity, count);
}

kvt_status kvt_wait(kvt_cache *cache, int timeout_ms, kvt_result *results, size_t capacity,
                    size_t *count) {
    uint64_t deadline_us = kvi_deadline_us(timeout_ms);
    return take_results(cache, &deadline_us, results, capacity, count);
}

kvt_status kvt_wait_ticket(kvt_cache *cache, kvt_ticket ticket, int timeout_ms,
                           kvt_result *result) {
    KVI_TRY(kvi_struct_check(result, sizeof *result, "kvt_result"));
    uint64_t deadline_us = kvi_deadline_us(timeout_ms);
    KVI_TRY(kvi_enter(cache));
    for (bool in_time = true;; in_time = kvi_await_change(cache, deadline_us)) {
        kvi_job *job;
        kvt_status status = kvi_job_find(cache, ticket, &job);
        if (status != KVT_OK) return kvi_leave(cache, status);
        if (job->done) {
            take_result(cache, job, result, result->size);
            return kvi_leave(cache, KVT_OK);
        }
        if (!in_time)
            return kvi_leave(cache, kvi_fail(KVT_TIMED_OUT, "the transfer is still running"));
    }
}

int kvt_fd(kvt_cache *cache) {
    if (kvi_enter(cache) != KVT_OK) return -1;
    cache->flag_wanted = true;
    update_flag(cache);
    (void)kvi_leave(cache, KVT_OK);
    return cache->flag.fd;
}

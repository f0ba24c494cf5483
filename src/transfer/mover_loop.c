/* The mover's threads: the loop, which decides which job goes when and ends each exactly once, and
 * the resetter, which waits for the back ends so that the loop never has to. */
#include "base/util.h"
#include "transfer/mover_state.h"

/* How long a job that has its answer waits for requests that it no longer needs. A healthy disk
 * has returned them by then, which spares the cache a second completion. */
enum { GRACE_US = 200000 };

void kvi_mover_copy_done(kvi_copy *copy) {
    kvt_mover *mover = copy->context;
    kvi_part *part = (kvi_part *)copy;
    pthread_mutex_lock(&mover->mutex);
    part->next = mover->inbox.parts;
    mover->inbox.parts = part;
    kvi_mover_notify(mover);
}

void kvi_mover_ios_done(void *context, kvi_io *list) {
    kvt_mover *mover = context;
    if (!list) return;
    kvi_io *last = list;
    while (last->next) last = last->next;
    pthread_mutex_lock(&mover->mutex);
    last->next = mover->inbox.ios;
    mover->inbox.ios = list;
    kvi_mover_notify(mover);
}

static bool is_reset(const kvi_job *job) {
    return job->header.kind == KVT_PLAN_RESET;
}

/* ---- Resets ---- */

/* Every back end is told, whatever the others say. */
static kvt_status reset_backends(kvt_mover *mover, kvt_key generation, kvt_tier *failed_tier) {
    kvt_status first = KVT_OK;
    for (kvt_tier tier = KVT_SSD; tier < KVT_TIERS; tier++) {
        kvi_backend *backend = mover->backends[tier];
        kvt_status status = backend ? backend->ops->reset(backend, generation) : KVT_OK;
        if (status == KVT_OK) continue;
        kvi_log(&mover->config->user, KVT_LOG_WARNING, "resetting the %s tier: %s",
                kvt_tier_name(tier), kvt_last_error());
        if (first != KVT_OK) continue;
        first = status;
        *failed_tier = tier;
    }
    return first;
}

static void *run_resetter(void *argument) {
    kvt_mover *mover = argument;
    pthread_mutex_lock(&mover->mutex);
    while (!mover->loop_ended) {
        kvi_job *job = mover->reset_wanted;
        if (!job) {
            pthread_cond_wait(&mover->wake_resetter, &mover->mutex);
            continue;
        }
        mover->reset_wanted = NULL;
        pthread_mutex_unlock(&mover->mutex);
        kvt_tier tier = KVT_GPU;
        kvt_status status = reset_backends(mover, job->header.generation, &tier);
        pthread_mutex_lock(&mover->mutex);
        mover->inbox.reset = job;
        mover->inbox.reset_status = status;
        mover->inbox.reset_tier = tier;
        kvi_mover_notify(mover);
        pthread_mutex_lock(&mover->mutex);
    }
    pthread_mutex_unlock(&mover->mutex);
    return NULL;
}

/* A reset counts as one request, from its arrival until the back ends have carried it out. That
 * begins when it is the oldest job, and happens even after its deadline or a close. */
static void advance_reset(kvt_mover *mover, kvi_job *job) {
    if (job != mover->jobs || mover->resetting || !job->ios_out) return;
    if (!mover->has_resetter) {
        job->ios_out = 0;
        return;
    }
    mover->resetting = true;
    pthread_mutex_lock(&mover->mutex);
    mover->reset_wanted = job;
    pthread_cond_signal(&mover->wake_resetter);
    pthread_mutex_unlock(&mover->mutex);
}

static void take_reset(kvt_mover *mover, const kvi_inbox *inbox) {
    kvi_job *job = inbox->reset;
    mover->resetting = false;
    job->ios_out = 0;
    if (job->reported) return;
    job->completion.status = inbox->reset_status;
    job->completion.failed_tier = inbox->reset_tier;
}

/* ---- One turn ---- */

static void take_inbox(kvt_mover *mover, const kvi_inbox *inbox) {
    for (kvi_part *part = inbox->parts, *next; part; part = next) {
        next = part->next;
        kvi_job_take_part(mover, part);
    }
    for (kvi_io *io = inbox->ios, *next; io; io = next) {
        next = io->next;
        kvi_job_take_io(mover, io);
    }
    if (inbox->reset) take_reset(mover, inbox);
    if (inbox->jobs) {
        *mover->jobs_end = inbox->jobs;
        mover->jobs_end = &inbox->last_job->next;
    }
    for (kvi_job *job = inbox->jobs; job; job = job->next) {
        if (!is_reset(job)) continue;
        job->ios_out = 1;
        for (kvi_job *older = mover->jobs; older != job; older = older->next)
            older->cancel_wanted = true;
    }
}

static void check_device(kvt_mover *mover) {
    const char *failure = mover->device_failed ? NULL : mover->device->ops->failure(mover->device);
    if (!failure) return;
    mover->device_failed = true;
    kvi_log(&mover->config->user, KVT_LOG_WARNING,
            "rank %u: the device has failed, so loads and stores will too: %s", mover->rank,
            failure);
}

/* Applies failures, cancels and deadlines, and marks the jobs that a reset holds back. */
static void review_jobs(kvt_mover *mover, bool closing, uint64_t now_us) {
    bool any_running = false, hold_all = false, hold_backends = false;
    for (kvi_job *job = mover->jobs; job; job = job->next) {
        bool due = !job->overdue && now_us >= job->deadline_us;
        job->overdue |= due;
        if (is_reset(job)) {
            hold_all = any_running;
            hold_backends = true;
            continue;
        }
        if (job->reported) continue;
        any_running = true;
        job->held = hold_all || (hold_backends && job->uses_backend);
        if (mover->device_failed && job->uses_device)
            kvi_job_fail(mover, job, 0, KVT_DEVICE, KVT_GPU);
        if (closing || job->cancel_wanted) kvi_job_stop(mover, job, KVT_CANCELLED);
        if (due) kvi_job_stop(mover, job, KVT_TIMED_OUT);
    }
}

static void advance_jobs(kvt_mover *mover, bool stores) {
    for (kvi_job *job = mover->jobs; job; job = job->next) {
        if (job->reported || job->held || (job->header.kind == KVT_PLAN_STORE) != stores) continue;
        if (!is_reset(job)) kvi_job_advance(mover, job);
    }
}

static void publish_layers(kvt_mover *mover, kvi_job *job) {
    uint64_t ready = kvi_job_layers_ready(mover, job);
    if (ready <= job->layers_ready) return; /* only this thread writes it */
    pthread_mutex_lock(&mover->mutex);
    job->layers_ready = ready;
    pthread_cond_broadcast(&mover->progress);
    pthread_mutex_unlock(&mover->mutex);
}

/* The job has its answer; what the back ends still have of it is of no use. */
static void withdraw(kvt_mover *mover, kvi_job *job, uint64_t now_us) {
    job->withdrawn = true;
    job->deadline_us = KVI_MIN(job->deadline_us, now_us + GRACE_US);
    for (kvt_tier tier = KVT_SSD; tier < KVT_TIERS; tier++)
        if (mover->backends[tier])
            mover->backends[tier]->ops->cancel(mover->backends[tier], job->header.id);
}

/* Whether a completion is due now. None ever comes while the device may touch the job's memory. */
static bool settle(kvt_mover *mover, kvi_job *job, uint64_t now_us) {
    if (job->reported) return !job->ios_out;
    if (job->arrived < job->limit) {
        if (job->flags & KVT_SUBMIT_LAYERWISE) publish_layers(mover, job);
        return false;
    }
    if (job->ios_out && !job->withdrawn && !is_reset(job)) withdraw(mover, job, now_us);
    if (job->parts_out || (job->ios_out && !job->overdue)) return false;
    if (job->ios_out && is_reset(job)) {
        job->completion.status = KVT_TIMED_OUT;
        job->completion.failed_tier = KVT_GPU;
        for (kvt_tier tier = KVT_REMOTE; tier >= KVT_SSD; tier--)
            if (mover->backends[tier]) job->completion.failed_tier = tier;
    }
    job->completion.arrived_blocks = job->arrived;
    job->reported = true;
    kvi_mover_drop_fence(mover, job->fence);
    return true;
}

/* Reports the jobs that are over, and returns when to look again if nothing else happens. */
static uint64_t end_jobs(kvt_mover *mover, uint64_t now_us) {
    uint64_t wake_us = KVI_NO_DEADLINE;
    bool any_ended = false;
    kvi_job **link = &mover->jobs;
    for (kvi_job *job; (job = *link);) {
        if (is_reset(job)) advance_reset(mover, job);
        bool due = settle(mover, job, now_us), lingering = job->ios_out != 0;
        any_ended |= due;
        if (due && !lingering) {
            *link = job->next;
            kvi_job_release(job);
        } else {
            link = &job->next;
            if (!job->overdue) wake_us = KVI_MIN(wake_us, job->deadline_us);
            if (job->held && any_ended) wake_us = 0;
        }
        if (due) kvi_mover_report(mover, job, lingering);
    }
    mover->jobs_end = link;
    return wake_us;
}

static void *run_loop(void *argument) {
    kvt_mover *mover = argument;
    uint64_t wake_us = KVI_NO_DEADLINE;
    pthread_mutex_lock(&mover->mutex);
    while (!mover->closing || mover->jobs || mover->inbox.jobs) {
        while (!mover->inbox.news && wake_us)
            if (!kvi_cond_wait(&mover->wake_loop, &mover->mutex, wake_us)) break;
        kvi_inbox inbox = mover->inbox;
        mover->inbox = (kvi_inbox){0};
        bool closing = mover->closing;
        pthread_mutex_unlock(&mover->mutex);

        uint64_t now_us = kvi_now_us();
        take_inbox(mover, &inbox);
        check_device(mover);
        review_jobs(mover, closing, now_us);
        advance_jobs(mover, false);
        advance_jobs(mover, true);
        wake_us = end_jobs(mover, now_us);
        pthread_mutex_lock(&mover->mutex);
    }
    pthread_mutex_unlock(&mover->mutex);
    return NULL;
}

kvt_status kvi_mover_start_threads(kvt_mover *mover) {
    mover->jobs_end = &mover->jobs;
    if (mover->backends[KVT_SSD] || mover->backends[KVT_REMOTE]) {
        KVI_TRY(kvi_thread_start(&mover->resetter, "kvt-reset", run_resetter, mover));
        mover->has_resetter = true;
    }
    KVI_TRY(kvi_thread_start(&mover->loop, "kvt-mover", run_loop, mover));
    mover->has_loop = true;
    return KVT_OK;
}

void kvi_mover_stop_threads(kvt_mover *mover) {
    if (mover->has_loop) {
        pthread_mutex_lock(&mover->mutex);
        mover->closing = true;
        kvi_mover_notify(mover);
        pthread_join(mover->loop, NULL);
    }
    if (!mover->has_resetter) return;
    pthread_mutex_lock(&mover->mutex);
    mover->loop_ended = true;
    pthread_cond_signal(&mover->wake_resetter);
    pthread_mutex_unlock(&mover->mutex);
    pthread_join(mover->resetter, NULL);
}

// Leases, tickets, groups, pins and events.
#include <poll.h>

#include "support/faults.h"
#include "support/text.h"
#include "world.h"

namespace {

kvt_match probe(World &world, const kvt_request &request) {
    kvt_match match = {sizeof match};
    EXPECT_OK(kvt_probe(world.cache, &request, &match));
    return match;
}

TEST(Cache, ABlockIsNotServedUntilItsWriteHasEndedOnEveryRank) {
    kvt_config config = tiers(0, 8);
    config.ranks = 2;
    World world(config);
    world.offer(A);
    uint64_t store = world.only_plan();
    ASSERT_OK(world.report(store, 0));
    kvt_match match = probe(world, request_for(A));
    EXPECT_EQ(match.hit_tokens, 0u);
    EXPECT_EQ(match.pending_tokens, 8 * BLOCK_TOKENS);
    ASSERT_OK(world.report(store, 1));
    EXPECT_EQ(world.serve(A).hit_tokens, 8 * BLOCK_TOKENS);
}

TEST(Cache, OneRankThatFailsShortensTheHitForAll) {
    kvt_config config = tiers(0, 8);
    config.ranks = 3;
    World world(config);
    world.serve(A);
    Session session = world.start(A);
    uint64_t load = world.only_plan();
    ASSERT_OK(world.report(load, 2, {KVT_DEVICE, 5, KVT_GPU}));
    ASSERT_OK(world.report(load, 0));
    EXPECT_FALSE(world.has_result(session.load));
    ASSERT_OK(world.report(load, 1));
    kvt_result result = world.result(session.load);
    EXPECT_EQ(result.status, KVT_DEVICE);
    EXPECT_EQ(result.hit_tokens, 5 * BLOCK_TOKENS);
}

TEST(Cache, WithEveryHostSlotLockedAStoreIsDroppedAtOnce) {
    World world(tiers(0, 8));
    world.offer(A);
    Session session = world.start(B);
    kvt_ticket store;
    ASSERT_OK(world.commit(session, 8, &store));
    EXPECT_EQ(world.result(store).status, KVT_OK);
    EXPECT_EQ(world.stats().dropped_stores, 8u);
    world.settle();
    world.serve(B);
    EXPECT_EQ(world.hit(B), 8u);
}

TEST(Cache, ARequestAbortedWhileLoadingHoldsItsBlocksUntilTheLateCompletion) {
    World world(tiers(8, 16));
    world.serve(A);
    world.serve(B);
    Session aborted = world.start(A), next = {B};
    uint64_t load = world.only_plan();
    ASSERT_OK(kvt_release(world.cache, aborted.lease));
    world.sync();
    EXPECT_TRUE(world.flights.at(load).cancelled);
    EXPECT_EQ(world.acquire(next), KVT_FULL);
    world.finish(load, {KVT_CANCELLED, 2});
    EXPECT_EQ(world.result(aborted.load).status, KVT_CANCELLED);
    EXPECT_EQ(world.stats().locked_blocks, 0u);
    EXPECT_OK(world.acquire(next));
}

TEST(Cache, APreemptedRequestsBlocksGoToNobodyWhileAStoreReadsThem) {
    World world(tiers(8, 16));
    world.offer(A);
    Session next = {B};
    EXPECT_EQ(world.acquire(next), KVT_FULL);
    world.settle();
    world.serve(B);
    EXPECT_EQ(world.serve(A).tier_tokens[KVT_HOST], 8 * BLOCK_TOKENS);
}

TEST(Cache, ACancelledStorePublishesNothingEvenIfItArrived) {
    World world(tiers(0, 8));
    Session session = world.start(A);
    kvt_ticket store;
    ASSERT_OK(world.commit(session, 8, &store));
    uint64_t plan = world.only_plan();
    ASSERT_OK(kvt_cancel(world.cache, store));
    world.finish(plan);
    EXPECT_EQ(world.result(store).status, KVT_CANCELLED);
    EXPECT_EQ(world.stats().used_blocks[KVT_HOST], 0u);
}

TEST(Cache, NoStoreFromBeforeAResetLands) {
    World world(tiers(0, 16, 32));
    Session older = world.start(B);
    world.offer(A);
    ASSERT_OK(world.reset());
    ASSERT_OK(world.commit(older, 8));
    world.settle();
    EXPECT_EQ(world.hit(A) + world.hit(B), 0u);
    EXPECT_EQ(world.stats().used_blocks[KVT_HOST] + world.stats().used_blocks[KVT_SSD], 0u);
}

TEST(Cache, OwnedBlocksAreAllOrNothing) {
    World world(tiers(10, 0));
    Session running = world.start(A), second = {prompt(3, 3)}, huge = {prompt(4, 11)};
    EXPECT_EQ(world.acquire(second), KVT_FULL);
    EXPECT_EQ(world.acquire(huge), KVT_TOO_LARGE);
    EXPECT_EQ(kvt_append(world.cache, running.lease, 10 * BLOCK_TOKENS + 1), KVT_TOO_LARGE);
    EXPECT_EQ(world.stats().used_blocks[KVT_GPU], 8u);
    EXPECT_OK(kvt_append(world.cache, running.lease, 9 * BLOCK_TOKENS + 1));
    EXPECT_EQ(world.stats().used_blocks[KVT_GPU], 10u);

    ASSERT_OK(world.commit(running, 8));
    Session twin = world.start(A); // shares all eight, so it needs no room
    EXPECT_EQ(world.result(twin.load).tier_tokens[KVT_GPU], 8 * BLOCK_TOKENS);
}

TEST(Cache, StaleHandlesAndBadCallsAreErrors) {
    World world(tiers(16, 16));
    world.serve(A);
    Session session = world.start(A);
    EXPECT_EQ(world.load(session), KVT_INVALID);
    EXPECT_EQ(kvt_commit(world.cache, session.lease, B.data(), 8, nullptr, nullptr, nullptr),
              KVT_INVALID);
    EXPECT_TRUE(has(kvt_last_error(), "not those that the lease holds"));
    EXPECT_EQ(kvt_release(world.cache, session.load), KVT_STALE); // a ticket is no lease
    ASSERT_OK(kvt_release(world.cache, session.lease));
    world.start(B); // takes the same entry
    for (kvt_lease stale : {session.lease, kvt_lease{0}, ~kvt_lease{0}}) {
        EXPECT_EQ(kvt_release(world.cache, stale), KVT_STALE);
        EXPECT_EQ(kvt_append(world.cache, stale, 1), KVT_STALE);
        EXPECT_EQ(kvt_cancel(world.cache, stale), KVT_STALE);
    }
    kvt_request request = {sizeof request, 3, nullptr};
    EXPECT_EQ(kvt_prefetch(world.cache, &request, nullptr), KVT_INVALID);
    EXPECT_EQ(kvt_flush(nullptr), KVT_INVALID);
    world.sync();
}

TEST(Cache, CallsOfTheOtherModeAreRefusedByName) {
    World owned(tiers(16, 16)), borrowed(tiers(0, 16));
    Session ours = owned.start(A), theirs = borrowed.start(A), having = {A};
    having.have_tokens = 4;
    auto refused = [](kvt_status status, const char *cause) {
        return status == KVT_INVALID && has(kvt_last_error(), cause);
    };
    auto commit = [](World &world, Session &session, const Keys &keys, kvt_table *table) {
        return kvt_commit(world.cache, session.lease, keys.data(), uint32_t(keys.size()), table,
                          nullptr, nullptr);
    };
    kvt_table empty = {sizeof empty, 0, 8, nullptr};
    EXPECT_TRUE(refused(owned.acquire(having), "have_tokens"));
    EXPECT_TRUE(refused(commit(owned, ours, A, &empty), "no block tables"));
    EXPECT_TRUE(refused(commit(owned, ours, prompt(1, 9), nullptr), "append first"));
    EXPECT_TRUE(refused(commit(borrowed, theirs, A, nullptr), "needs a block table"));
    EXPECT_TRUE(refused(commit(borrowed, theirs, A, &empty), "no ids"));
    EXPECT_TRUE(refused(kvt_append(borrowed.cache, theirs.lease, 99), "borrowed mode"));
}

TEST(Cache, ACompletionThatDoesNotFitIsRefused) {
    World world(tiers(0, 8));
    world.offer(A);
    uint64_t plan = world.only_plan();
    kvt_completion rank = {sizeof rank, 1, plan}, length = {sizeof rank, 0, plan};
    length.arrived_blocks = 9;
    EXPECT_EQ(kvt_complete(world.cache, &rank), KVT_INVALID);
    EXPECT_EQ(kvt_complete(world.cache, &length), KVT_INVALID);
    world.finish(plan);
    length.arrived_blocks = 8;
    EXPECT_EQ(kvt_complete(world.cache, &length), KVT_STALE);
}

TEST(Cache, ACompletionNeedsNoMemory) {
    World world(tiers(0, 8, 8));
    world.offer(A);
    uint64_t plan = world.only_plan();
    fail_allocation(1, true);
    kvt_status status = world.report(plan, 0, {KVT_DEVICE, 3, KVT_GPU});
    EXPECT_TRUE(stop_failing_allocations());
    EXPECT_OK(status);
    world.settle();
    EXPECT_EQ(world.held(A, KVT_HOST), 3u);
    EXPECT_EQ(world.held(A, KVT_SSD), 3u);
}

TEST(Cache, OpeningSurvivesEachFailedAllocation) {
    kvt_config config = tiers(8, 4096, 8192, true);
    config.policy = "adaptive";
    config.max_events = 8;
    const shim_record records[] = {{A[0], {}, 1, 5, 0}, {A[1], A[0], 2, 6, 1}};
    for (bool persist : {false, true})
        for (long nth = 1;; nth++) {
            kvt_cache *cache = nullptr;
            fail_allocation(nth, persist);
            kvt_status status = kvt_open_scheduler(&config, &cache);
            if (cache) status = shim_restore(cache, 0, records, 2);
            bool was_hit = stop_failing_allocations();
            EXPECT_TRUE(status == KVT_OK || (was_hit && status == KVT_NO_MEMORY));
            if (cache && status != KVT_OK) status = shim_restore(cache, 0, records, 2);
            kvt_stats stats = {sizeof stats};
            if (cache) {
                EXPECT_OK(kvt_get_stats(cache, &stats));
                EXPECT_EQ(stats.restored_blocks, 2u);
                EXPECT_OK(shim_check(cache));
            }
            kvt_close(cache);
            if (!was_hit) break;
        }
}

TEST(Cache, TheDescriptorIsReadableWhileAResultWaits) {
    World world(tiers(0, 8));
    pollfd watch = {kvt_fd(world.cache), POLLIN};
    Session session = world.start(A);
    kvt_ticket store;
    ASSERT_OK(world.commit(session, 8, &store));
    uint64_t plan = world.only_plan();
    kvt_result result = {sizeof result};
    EXPECT_EQ(poll(&watch, 1, 0), 0);
    EXPECT_EQ(kvt_wait_ticket(world.cache, store, 0, &result), KVT_TIMED_OUT);
    ASSERT_OK(world.report(plan, 0));
    EXPECT_EQ(poll(&watch, 1, 0), 1);
    EXPECT_OK(kvt_wait_ticket(world.cache, store, KVT_FOREVER, &result));
    EXPECT_EQ(poll(&watch, 1, 0), 0);
    EXPECT_EQ(kvt_wait_ticket(world.cache, store, 0, &result), KVT_STALE);
}

TEST(Cache, OnlyWhatTheEngineLacksIsLoaded) {
    World world(tiers(0, 8));
    world.serve(A);
    kvt_request request = request_for(A);
    request.max_hit_tokens = 8 * BLOCK_TOKENS - 1;
    EXPECT_EQ(probe(world, request).hit_tokens, 7 * BLOCK_TOKENS);
    Session session = world.start(A, 3 * BLOCK_TOKENS);
    EXPECT_EQ(world.flights.at(world.only_plan()).moves.size(), 5u);
    EXPECT_EQ(session.match.tier_tokens[KVT_GPU], 3 * BLOCK_TOKENS);
}

// ---- Groups ----

TEST(Groups, TheHitEndsWhereTheStateSurvives) {
    World world(tiers(64, 0), {group(KVT_GROUP_FULL), group(KVT_GROUP_STATE)});
    Session session = world.start(A);
    ASSERT_OK(world.commit(session, 3));
    ASSERT_OK(world.commit(session, 8));
    EXPECT_EQ(world.hit(A), 8u);
    EXPECT_EQ(world.hit(first(A, 7)), 3u);
    EXPECT_EQ(world.hit(first(A, 2)), 0u);
    EXPECT_EQ(world.start(first(A, 7)).match.full_tokens, 7 * BLOCK_TOKENS);
}

TEST(Groups, TheHitEndsWhereTheWindowSurvives) {
    World world(tiers(0, 16), {group(KVT_GROUP_FULL), group(KVT_GROUP_WINDOW, 0, 5)});
    world.serve(A);
    EXPECT_EQ(world.hit(first(A, 5)), 5u);
    world.serve(prompt(2, 3)); // takes the place of the six blocks before the last window
    EXPECT_EQ(world.held(A, KVT_HOST), 8u);
    EXPECT_EQ(world.hit(A), 8u);
    EXPECT_EQ(world.hit(first(A, 7)), 0u);
    world.start(A);
    EXPECT_EQ(world.flights.at(world.only_plan()).moves.size(), 8u + 2u);
}

TEST(Groups, AfterAShortLoadTheEngineComputesIntoBlocksOfItsOwn) {
    World world(tiers(24, 64), {group(KVT_GROUP_FULL), group(KVT_GROUP_WINDOW, 0, 5)});
    world.serve(A);
    world.serve(B);
    Session session = world.start(A);
    world.finish(world.only_plan(), {KVT_DEVICE, 0, KVT_GPU});
    ASSERT_EQ(world.result(session.load).hit_tokens, 0u);
    EXPECT_EQ(kvt_commit(world.cache, session.lease, A.data(), 8, nullptr, nullptr, nullptr),
              KVT_INVALID);
    ASSERT_OK(world.take_hit(session, 0));
    EXPECT_EQ(world.stats().locked_blocks, 0u);
    ASSERT_OK(world.commit(session, 8));
    world.check_computed(session);
}

TEST(Groups, ALoadSkipsAWindowBlockThatTheEngineDoesNotWant) {
    World world(tiers(0, 16), {group(KVT_GROUP_FULL), group(KVT_GROUP_WINDOW, 0, 5)});
    world.serve(first(A, 2));
    Session session = {first(A, 2)};
    ASSERT_OK(world.acquire(session));
    const uint32_t both[] = {1, 2}, last[] = {KVT_NO_BLOCK, 3};
    kvt_table tables[] = {{sizeof(kvt_table), 0, 2, last}, {sizeof(kvt_table), 0, 2, last}};
    EXPECT_EQ(kvt_load(world.cache, session.lease, tables, nullptr, 0, nullptr), KVT_INVALID);
    tables[0].ids = both;
    ASSERT_OK(kvt_load(world.cache, session.lease, tables, nullptr, 0, &session.load));
    EXPECT_EQ(world.flights.at(world.only_plan()).moves.size(), 3u);
    world.settle();
    EXPECT_EQ(world.result(session.load).hit_tokens, 2 * BLOCK_TOKENS);
}

TEST(Groups, AWindowSlidesOnAfterAReset) {
    World world(tiers(8, 0), {group(KVT_GROUP_WINDOW, 0, 8)});
    Session session = world.start(prompt(1, 2));
    ASSERT_OK(world.commit(session, 2));
    ASSERT_OK(world.reset());
    for (uint32_t blocks = 3; blocks < 20; blocks++) {
        session.keys = prompt(1, blocks);
        ASSERT_OK(kvt_append(world.cache, session.lease, blocks * BLOCK_TOKENS));
        ASSERT_OK(world.commit(session, blocks));
        world.settle();
    }
    EXPECT_EQ(world.stats().used_blocks[KVT_GPU], 2u);
}

// ---- Pins ----

kvt_status pin(World &world, const Keys &keys, uint64_t ttl_ms, kvt_lease &handle) {
    kvt_request request = request_for(keys);
    return kvt_pin(world.cache, &request, ttl_ms, &handle, nullptr);
}

TEST(Pins, KeepAPrefixUntilTheyExpire) {
    World world(tiers(0, 32));
    kvt_lease handle;
    EXPECT_EQ(pin(world, A, 0, handle), KVT_NOT_FOUND);
    world.serve(A);
    ASSERT_OK(pin(world, first(A, 6), 1000, handle));
    shim_set_clock(1000000);
    world.serve(prompt(2, 32));
    EXPECT_EQ(world.hit(A), 6u);
    shim_set_clock(1000001);
    world.serve(prompt(3, 32));
    EXPECT_EQ(world.hit(A), 0u);
    EXPECT_EQ(kvt_release(world.cache, handle), KVT_STALE);
}

TEST(Pins, TakeNoMoreThanTheirShare) {
    World world(tiers(0, 40, 100));
    world.serve(A);
    world.serve(B);
    kvt_lease a, b;
    ASSERT_OK(pin(world, A, 0, a));
    EXPECT_EQ(pin(world, first(B, 3), 0, b), KVT_FULL);
    EXPECT_TRUE(has(kvt_last_error(), "pin_percent"));
    ASSERT_OK(pin(world, first(B, 2), 0, b));
    ASSERT_OK(kvt_release(world.cache, a));
    EXPECT_EQ(world.stats().pinned_blocks, 2u);
}

TEST(Pins, LetADamagedBlockBeReplaced) {
    for (kvt_group shape : {group(KVT_GROUP_FULL), group(KVT_GROUP_WINDOW, 0, 32)}) {
        for (uint32_t good : {0, 5}) {
            World world(tiers(0, 0, 64), {shape});
            world.serve(A);
            kvt_lease handle;
            ASSERT_OK(pin(world, A, 0, handle));
            Session session = world.start(A);
            world.finish(world.only_plan(), {KVT_CORRUPT, good, KVT_SSD});
            ASSERT_OK(kvt_release(world.cache, session.lease));
            EXPECT_EQ(world.stats().locked_blocks, good);
            world.serve(A);
            EXPECT_EQ(world.hit(A), 8u);
            EXPECT_OK(kvt_release(world.cache, handle));
        }
    }
}

// ---- Events ----

TEST(Events, NameParentsFirstAndRemoveChildrenFirst) {
    World world(tiers(0, 8));
    world.serve(A);
    ASSERT_EQ(world.events.size(), 8u);
    for (uint32_t i = 0; i < 8; i++) {
        EXPECT_EQ(world.events[i].position, i);
        EXPECT_EQ(world.events[i].parent.lo, i ? A[i - 1].lo : 0);
    }
    world.events.clear();
    world.offer(prompt(2, 2));
    ASSERT_EQ(world.events.size(), 2u);
    EXPECT_EQ(world.events[0].kind, KVT_EVENT_REMOVED);
    EXPECT_EQ(world.events[0].key.lo, A[7].lo);
}

TEST(Events, AreBoundedButAResetIsNeverDropped) {
    kvt_config config = tiers(0, 8);
    config.max_events = 3;
    World world(config);
    world.offer(A);
    ASSERT_OK(world.report(world.only_plan(), 0));
    ASSERT_OK(world.reset());
    world.sync();
    EXPECT_EQ(world.stats().dropped_events, 6u);
    EXPECT_EQ(world.events.back().kind, KVT_EVENT_CLEARED);
}

} // namespace

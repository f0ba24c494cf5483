// The tree's shape and its eviction order, through a cache that moves no bytes.
#include <atomic>
#include <list>
#include <memory>
#include <random>
#include <thread>

#include "world.h"

namespace {

class Index : public testing::Test {
protected:
    void TearDown() override { kvt_close(cache); }

    void open(uint64_t host_blocks, uint64_t ssd_blocks = 0, const char *policy = "lru") {
        kvt_config config = tiers(0, host_blocks, ssd_blocks);
        config.policy = policy;
        config.device = KVT_DEVICE_NONE;
        ASSERT_OK(kvt_open(&config, nullptr, &cache));
    }

    // Returns the hit in blocks.
    uint32_t serve(const Keys &keys, size_t blocks = ALL) {
        kvt_request request = request_for(keys);
        request.n_keys = uint32_t(std::min(blocks, keys.size()));
        if (ids.size() < keys.size()) ids.resize(2 * keys.size());
        kvt_table table = {sizeof table, 0, request.n_keys, ids.data()};
        kvt_match match = {sizeof match};
        kvt_lease lease;
        if (kvt_acquire(cache, &request, &lease, &match) ||
            kvt_commit(cache, lease, request.keys, request.n_keys, &table, nullptr, nullptr) ||
            kvt_release(cache, lease))
            throw std::runtime_error(kvt_last_error());
        return match.hit_tokens / BLOCK_TOKENS;
    }

    uint32_t probe(const Keys &keys) {
        kvt_request request = request_for(keys);
        kvt_match match = {sizeof match};
        return kvt_probe(cache, &request, &match) ? ALL : match.hit_tokens / BLOCK_TOKENS;
    }

    kvt_stats stats() {
        kvt_stats now = {sizeof now};
        EXPECT_OK(kvt_get_stats(cache, &now));
        return now;
    }

    kvt_cache *cache = nullptr;
    std::vector<uint32_t> ids;
};

Keys continuation(std::mt19937 &random, const std::vector<Keys> &prompts, uint32_t most_blocks) {
    Keys keys = prompts[random() % prompts.size()];
    keys.resize(std::min<size_t>(keys.size(), random() % most_blocks));
    return prompt(random() % 4, 1 + random() % 12, keys);
}

// The reference is a list of single blocks; a request moves its own to the front, first block
// first.
TEST_F(Index, EvictsExactlyAsABlockByBlockLruList) {
    const size_t capacity = 150;
    open(capacity);
    std::mt19937 random(2);
    std::list<uint64_t> order;
    std::unordered_map<uint64_t, std::list<uint64_t>::iterator> places;
    std::vector<Keys> prompts(30);
    for (int i = 0; i < 3000; i++) {
        Keys keys = continuation(random, prompts, 60);
        prompts[random() % prompts.size()] = keys;
        uint32_t expected = 0;
        while (expected < keys.size() && places.count(keys[expected].lo)) expected++;
        for (size_t at = keys.size(); at--;) {
            if (at < expected) order.erase(places[keys[at].lo]);
            places[keys[at].lo] = order.insert(order.begin(), keys[at].lo);
        }
        for (; order.size() > capacity; order.pop_back()) places.erase(order.back());
        ASSERT_EQ(serve(keys), expected) << "request " << i;
        ASSERT_EQ(stats().cached_blocks, order.size());
        ASSERT_OK(shim_check(cache));
    }
}

// Large enough for a history, so that runs are cut by class and leaves are ranked again.
TEST_F(Index, StaysSoundWhileThePolicyLearns) {
    open(1000, 4000, "adaptive");
    std::mt19937 random(4);
    std::vector<Keys> prompts(300);
    for (uint32_t i = 0; i < 4000; i++) {
        Keys keys = prompt(i, random() % 10, continuation(random, prompts, 100));
        prompts[random() % prompts.size()] = keys;
        serve(keys);
        ASSERT_EQ(probe(keys), keys.size());
        ASSERT_OK(i % 40 ? KVT_OK : shim_check(cache));
    }
    EXPECT_GT(stats().history_bytes, 0u);
    EXPECT_GT(stats().evicted_blocks[KVT_SSD], 0u);
}

TEST_F(Index, EvictionTrimsJustWhatIsNeeded) {
    open(100);
    serve(prompt(1, 100));
    serve(prompt(2, 7));
    EXPECT_EQ(probe(prompt(1, 100)), 93u);
    EXPECT_EQ(stats().evicted_blocks[KVT_HOST], 7u);
}

TEST_F(Index, RunsSplitAtABranchAndMergeWhenItGoes) {
    open(40);
    Keys trunk = prompt(1, 30);
    serve(trunk);
    EXPECT_EQ(shim_nodes(cache), 1u);
    serve(prompt(2, 10, first(trunk, 10)));
    EXPECT_EQ(shim_nodes(cache), 3u);
    serve(trunk);
    serve(prompt(3, 10)); // evicts the branch
    EXPECT_EQ(shim_nodes(cache), 2u);
    EXPECT_EQ(probe(trunk), 30u);
}

TEST_F(Index, ASequenceThatGrowsABlockAtATimeStaysAFewNodes) {
    open(2000);
    Keys keys = prompt(1, 2000);
    for (size_t blocks = 1; blocks <= keys.size(); blocks++) serve(keys, blocks);
    EXPECT_LE(shim_nodes(cache), 6u);
}

TEST_F(Index, ChildTablesGrowAndShrink) {
    open(256);
    auto child = [](uint64_t byte) { return Keys{{0x0700 | byte << 16, 9}}; };
    std::vector<unsigned> widths = {0};
    auto note_width = [&] {
        if (shim_root_width(cache) != widths.back()) widths.push_back(shim_root_width(cache));
        ASSERT_OK(shim_check(cache));
    };
    for (uint64_t i = 0; i < 256; i++) {
        serve(child(i * 77 % 256));
        note_width();
    }
    Keys survivor = child(255 * 77 % 256);
    for (uint32_t gone = 1; gone < 256; gone++) {
        serve(prompt(1, gone, survivor));
        note_width();
        for (uint64_t i = 0; i < 256; i += 5) ASSERT_EQ(probe(child(i * 77 % 256)), i >= gone);
    }
    EXPECT_EQ(widths, (std::vector<unsigned>{0, 4, 16, 48, 256, 48, 16, 4, 0}));
}

TEST_F(Index, ANodeTakesManyChildren) {
    const uint32_t children = 50000;
    open(children + 1);
    Keys system = prompt(0, 1);
    for (uint32_t i = 1; i <= children; i++) serve(prompt(i, 1, system));
    for (uint32_t i = 1; i <= children; i += 97) ASSERT_EQ(probe(prompt(i, 1, system)), 2u);
    EXPECT_EQ(shim_nodes(cache), children + 1);
    ASSERT_OK(kvt_reset(cache, nullptr, nullptr));
    EXPECT_EQ(shim_nodes(cache), 0u);
}

// From the end, so that each request is cheap. The stack has no room for a frame a level.
TEST_F(Index, AChainThatBranchesAtEveryBlockNeedsNoStack) {
    static const uint32_t depth = 10000;
    open(uint64_t{2} * depth);
    Keys trunk = prompt(0, depth), keys = trunk;
    serve(trunk);
    for (uint32_t at = depth - 1; at; at--) {
        keys[at] = kvt_key{at, 1};
        serve(keys, at + 1);
    }
    EXPECT_EQ(shim_nodes(cache), 2 * depth - 1);

    std::function<void()> work = [&] {
        EXPECT_EQ(serve(trunk), depth);
        EXPECT_OK(shim_check(cache));
        EXPECT_EQ(serve(prompt(1, 2 * depth)), 0u);
        EXPECT_EQ(shim_nodes(cache), 1u);
    };
    pthread_attr_t small;
    pthread_t thread;
    auto run = [](void *call) -> void * {
        return (*static_cast<decltype(work) *>(call))(), nullptr;
    };
    ASSERT_EQ(pthread_attr_init(&small), 0);
    ASSERT_EQ(pthread_attr_setstacksize(&small, size_t{128} << 10), 0);
    ASSERT_EQ(pthread_create(&thread, &small, run, &work), 0);
    ASSERT_EQ(pthread_join(thread, nullptr), 0);
    pthread_attr_destroy(&small);
}

// The writer splits, merges and evicts around a pinned prompt, which no probe may ever miss.
TEST_F(Index, ProbesBesideAWriterSeeWhatStaysAndNothingElse) {
    open(400, 600);
    Keys pinned = prompt(9, 60), absent = prompt(10, 5, first(pinned, 33));
    serve(pinned);
    kvt_request request = request_for(pinned);
    kvt_lease pin;
    ASSERT_OK(kvt_pin(cache, &request, 0, &pin, nullptr));

    std::vector<Keys> prompts(20, pinned);
    std::mt19937 random(3);
    for (int i = 0; i < 500; i++) prompts.push_back(continuation(random, prompts, 70));
    std::atomic<bool> done = false;
    std::atomic<uint64_t> probes = 0, wrong = 0;
    auto read = [&] {
        for (size_t i = 0; !done; i++, probes++) {
            const Keys &other = prompts[i % prompts.size()];
            wrong += probe(pinned) != 60 || probe(absent) != 33 || probe(other) > other.size();
        }
    };
    std::thread one(read), two(read);
    for (int i = 0; i < 8000 || probes < 8000; i++) serve(prompts[random() % prompts.size()]);
    done = true;
    one.join();
    two.join();
    EXPECT_EQ(wrong, 0u);
    EXPECT_GT(stats().evicted_blocks[KVT_SSD], 0u);
    EXPECT_OK(shim_check(cache));
}

TEST_F(Index, LookupsThatAreNeverLoadedLeaveNoLock) {
    open(64);
    Keys hot = prompt(1, 32), cold = prompt(2, 64);
    serve(hot);
    kvt_request request = request_for(hot);
    kvt_lease lease;
    uint64_t bytes = stats().index_bytes;
    for (int i = 0; i < 1000000; i++)
        if (i % 8 ? probe(hot) != 32
                  : kvt_acquire(cache, &request, &lease, nullptr) || kvt_release(cache, lease))
            FAIL() << kvt_last_error();
    EXPECT_EQ(stats().locked_blocks, 0u);
    EXPECT_EQ(stats().index_bytes, bytes);
    serve(cold);
    EXPECT_EQ(probe(cold), 64u);
}

TEST_F(Index, TheCheckerSeesALockWithoutAHolder) {
    open(8);
    serve(prompt(1, 4));
    shim_toggle_stray_lock(cache);
    EXPECT_EQ(shim_check(cache), KVT_CORRUPT);
    shim_toggle_stray_lock(cache);
    EXPECT_OK(shim_check(cache));
}

} // namespace

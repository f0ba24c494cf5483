// Engine threads run seeded requests with real bytes, amid cancels, resets, stalls and failures.
// Whatever a hit claims must be there on every rank, and nothing may be left at the end.
#include <atomic>
#include <deque>
#include <gtest/gtest.h>
#include <shared_mutex>
#include <utility>

#include "rig.h"
#include "support/faults.h"

namespace {

constexpr uint32_t kEngines = 4, kLongest = 12, kRequests = 150;

// A block is one token, and two in the state group.
const kvt_group kGroups[] = {{sizeof(kvt_group), KVT_GROUP_FULL},
                             {sizeof(kvt_group), KVT_GROUP_WINDOW, 0, 3},
                             {sizeof(kvt_group), KVT_GROUP_STATE, 2}};

struct Shape {
    const char *name;
    uint32_t ranks; // 0: one, inside the cache
    uint32_t replicas, groups;
    uint32_t gpu, host, ssd; // blocks for each group
    bool real;               // the CPU device and the SSD store; else fakes, with a server
    kvt_write_policy writes;
};

void PrintTo(const Shape &shape, std::ostream *out) {
    *out << shape.name;
}

struct Dice {
    uint32_t below(uint32_t limit) { return next_random(state) % limit; }
    bool one_in(uint32_t count) { return below(count) == 0; }
    uint64_t state;
};

// False if the call was refused for want of memory or room, which the storm brings about.
bool went(kvt_status status) {
    if (status == KVT_NO_MEMORY || status == KVT_FULL) return false;
    must(status);
    return true;
}

struct World {
    World(const Shape &its_shape, uint64_t seed) : shape(its_shape) {
        for (uint32_t r = 0; r < std::max(shape.ranks, 1U); r++)
            prepare(ranks.emplace_back(kEngines * kLongest * shape.groups, 2), r, seed + r);
        if (!shape.ranks) {
            ranks[0].open_cache();
            cache = ranks[0].cache;
            return;
        }
        must(kvt_open_scheduler(&ranks[0].config, &cache));
        for (uint32_t r = 0; r < shape.ranks; r++) must(ranks[r].open(r));
        for (Rank &rank : ranks) couriers.emplace_back([this, &rank] { carry(rank); });
    }
    ~World() {
        over = true;
        for (std::thread &courier : couriers) courier.join();
        if (shape.ranks) kvt_close(cache);
    }

    void prepare(Rank &rank, uint32_t r, uint64_t seed) {
        kvt_config &config = rank.config;
        config.block_tokens = 1;
        config.groups = kGroups;
        config.n_groups = shape.groups;
        config.ranks = shape.ranks;
        config.replicas = shape.replicas;
        config.instance = dir.name;
        config.gpu_blocks = uint64_t{shape.gpu} * shape.groups;
        config.host_blocks = uint64_t{shape.host} * shape.groups;
        config.ssd_blocks = uint64_t{shape.ssd} * shape.groups;
        config.write_policy = shape.writes;
        config.load_timeout_ms = config.store_timeout_ms = shape.real ? kPatienceMs : 15;
        config.retry_ms = 1;
        for (uint32_t i = 0; i < rank.layers * (shape.groups - 1); i++) {
            rank.regions.push_back(rank.regions[i]);
            rank.regions.back().group++;
        }
        if (shape.real) return rank.use_real_parts(dir);
        rank.ssd.shelf = ranks[r - r % shape.replicas].ssd.shelf;
        rank.remote.shelf = ranks[r - r % shape.replicas].remote.shelf;
        const auto rarely = [dice = Dice{seed}](const auto &) mutable { return dice.one_in(90); };
        rank.device.fail(rarely, KVT_DEVICE);
        rank.ssd.fail(rarely, r % 2 ? KVT_IO : KVT_CORRUPT);
        rank.remote.fail(rarely, KVT_IO);
    }

    // Gives the cache's plans to every rank, after reporting a completion if there is one.
    void deliver(const kvt_completion *completion = nullptr) {
        if (!shape.ranks) return;
        const std::lock_guard lock(post);
        if (completion) must(kvt_complete(cache, completion));
        for (kvt_plan plan{sizeof plan}; must(kvt_next_plan(cache, &plan)), plan.kind;)
            for (Rank &rank : ranks)
                must(kvt_mover_submit(rank.mover, plan.data, plan.bytes, nullptr, 0));
    }
    void carry(Rank &rank) {
        for (size_t count = 0; !over;) {
            kvt_completion completion{sizeof completion};
            const bool came = kvt_mover_wait(rank.mover, 10, &completion, 1, &count) == KVT_OK;
            deliver(came ? &completion : nullptr);
        }
    }

    const Shape shape;
    const TempDir dir;
    std::deque<Rank> ranks;
    kvt_cache *cache = nullptr;
    std::mutex post;
    std::vector<std::thread> couriers;
    std::atomic<bool> over{false};
    std::shared_mutex weights_mutex;
    uint64_t weights = 0; // each reset changes what every block holds
    std::atomic<uint64_t> verified{0}, short_loads{0};
};

class Request {
public:
    // In borrowed mode each engine thread has blocks of its own.
    Request(World &world, Dice &dice, uint32_t engine)
        : world_(world), dice_(dice), cache_(world.cache), owned_(world.shape.gpu != 0) {
        uint64_t path = 0;
        for (uint32_t at = 0, length = 1 + dice.below(kLongest); at < length; at++) {
            path = path * 4 + 1 + (at % 5 == 0 ? dice.below(3) : 0);
            keys_.push_back(kvt_key_with({}, KVT_FIELD_OTHER, &path, sizeof path));
        }
        request_.n_keys = keys_.size();
        request_.keys = keys_.data();
        if (!owned_ && dice.one_in(5)) request_.have_tokens = dice.below(keys_.size()) / 2 * 2;
        for (uint32_t g = 0; g < world.shape.groups; g++) {
            ids_[g] = ids_from((engine * world.shape.groups + g) * kLongest, kLongest);
            tables_[g] = {sizeof(kvt_table), 0, kLongest, ids_[g].data()};
        }
    }

    void run() {
        kvt_ticket ticket = 0;
        if (dice_.one_in(3) && went(kvt_prefetch(cache_, &request_, &ticket))) finish(ticket);
        kvt_match match{sizeof match};
        must(kvt_probe(cache_, &request_, &match));
        {
            const std::shared_lock lock(world_.weights_mutex);
            weights_ = world_.weights;
            if (!went(kvt_acquire(cache_, &request_, &lease_, &match))) return;
        }
        if (load(match.hit_tokens)) compute_and_commit();
        if (lease_) must(kvt_release(cache_, lease_));
        world_.deliver();
    }

private:
    kvt_result finish(kvt_ticket ticket) {
        if (dice_.one_in(2)) world_.deliver();
        if (dice_.one_in(10)) must(kvt_cancel(cache_, ticket));
        world_.deliver();
        kvt_result result{sizeof result};
        must(kvt_wait_ticket(cache_, ticket, kPatienceMs, &result));
        return result;
    }

    bool fetch_ids() {
        for (uint32_t g = 0; owned_ && g < world_.shape.groups; g++) {
            const uint32_t *ids = nullptr;
            uint32_t count = 0;
            if (!went(kvt_blocks(cache_, lease_, g, &ids, &count))) return false;
            ids_[g].assign(ids, ids + count);
        }
        return true;
    }

    // Calls `visit` for each rank's copy of the blocks in the tokens [from, to), or with `needed`
    // of just those that the engine needs in order to resume at `to`.
    template <class Visit> void each_block(uint32_t from, uint32_t to, bool needed, Visit visit) {
        for (uint32_t g = 0; g < world_.shape.groups; g++) {
            const uint32_t tokens = std::max(kGroups[g].block_tokens, 1U), end = to / tokens;
            const uint32_t last = g == 0 || !needed ? end : std::max(kGroups[g].window_tokens, 1U);
            for (uint32_t at = std::max(from / tokens, end - std::min(end, last)); at < end; at++) {
                const uint64_t seed = keys_[(at + 1) * tokens - 1].lo + (weights_ << 16) + (g << 8);
                for (uint32_t r = 0; r < world_.ranks.size(); r++)
                    visit(world_.ranks[r], ids_[g].at(at), seed + r / world_.shape.replicas);
            }
        }
    }

    void compute(uint32_t from, uint32_t to) {
        each_block(from, to, false,
                   [](Rank &rank, uint32_t id, uint64_t seed) { rank.write(id, seed); });
    }

    void verify(uint32_t tokens, uint32_t layers = UINT32_MAX) {
        each_block(0, tokens, true, [&](Rank &rank, uint32_t id, uint64_t seed) {
            if (id >= rank.blocks || !rank.holds(id, seed, layers))
                throw std::runtime_error("block " + std::to_string(id) + " is wrong");
            world_.verified++;
        });
    }

    // False if the request is given up.
    bool load(uint32_t promised) {
        const bool layerwise = !world_.shape.ranks && dice_.one_in(3);
        kvt_ticket ticket = 0;
        compute(0, request_.have_tokens);
        if (dice_.one_in(20) || !went(kvt_load(cache_, lease_, owned_ ? nullptr : tables_, nullptr,
                                               layerwise ? KVT_SUBMIT_LAYERWISE : 0, &ticket)))
            return false;
        if (dice_.one_in(12)) {
            must(kvt_release(cache_, std::exchange(lease_, 0)));
        } else if (layerwise && !owned_) {
            must(kvt_wait_layer(cache_, ticket, 0, nullptr, kPatienceMs, &hit_));
            verify(hit_, 1);
        }
        hit_ = finish(ticket).hit_tokens;
        if (hit_ > promised) throw std::runtime_error("the hit grew");
        world_.short_loads += hit_ < promised;
        if (!lease_ || !fetch_ids()) return false;
        verify(hit_);
        return true;
    }

    void compute_and_commit() {
        const uint32_t length = keys_.size();
        for (uint32_t done = hit_; done < length;) {
            const uint32_t next = dice_.one_in(2) ? length : done + 1 + dice_.below(length - done);
            compute(done, next);
            done = next;
            kvt_ticket ticket = 0;
            if (!owned_) withhold_unloaded();
            // An owned request need not wait for its stores.
            const bool waits = !owned_ || dice_.one_in(2);
            if (went(kvt_commit(cache_, lease_, keys_.data(), done, owned_ ? nullptr : tables_,
                                nullptr, waits ? &ticket : nullptr)) &&
                waits)
                finish(ticket);
            if (fetch_ids()) verify(done);
        }
    }

    // A window or state group has nothing before what the load brought.
    void withhold_unloaded() {
        for (uint32_t g = 1; g < world_.shape.groups; g++) {
            const uint32_t first = hit_ / std::max(kGroups[g].block_tokens, 1U);
            tables_[g] = {sizeof(kvt_table), first, kLongest - first, ids_[g].data() + first};
        }
    }

    World &world_;
    Dice &dice_;
    kvt_cache *cache_;
    const bool owned_;
    std::vector<kvt_key> keys_;
    kvt_request request_{sizeof request_};
    Ids ids_[3];
    kvt_table tables_[3] = {};
    kvt_lease lease_ = 0;
    uint64_t weights_ = 0;
    uint32_t hit_ = 0;
};

void run_engine(World &world, uint32_t engine, uint64_t seed) {
    Dice dice{seed};
    for (uint32_t i = 0; i < kRequests; i++) {
        if (dice.one_in(120)) {
            const std::unique_lock lock(world.weights_mutex);
            world.weights += went(kvt_reset(world.cache, nullptr, nullptr));
        }
        if (dice.one_in(20)) fail_allocation(1 + dice.below(30), false);
        if (dice.one_in(40)) must(kvt_flush(world.cache));
        // One rank's disk or server stalls for as long as this request takes.
        Rank &rank = world.ranks[dice.below(world.ranks.size())];
        FakeBackend &backend = dice.one_in(2) ? rank.ssd : rank.remote;
        if (dice.one_in(30)) backend.hold();
        Request(world, dice, engine).run();
        backend.release();
        went(kvi_cache_check(world.cache));
    }
}

void run_round(World &world, uint64_t seed) {
    std::vector<std::thread> engines;
    for (uint32_t engine = 0; engine < kEngines; engine++)
        engines.emplace_back([&, engine] {
            try {
                run_engine(world, engine, seed * kEngines + engine);
            } catch (const std::runtime_error &error) {
                ADD_FAILURE() << "seed " << seed << ": " << error.what();
            }
        });
    for (std::thread &engine : engines) engine.join();
    stop_failing_allocations();
}

// What the storm has yet to meet; "" if nothing.
std::string unmet(const World &world) {
    const kvt_stats stats = stats_of(world.cache);
    if (world.verified <= 1000) return "a thousand verified blocks";
    if (!world.short_loads) return "a short load";
    if (!world.weights) return "a reset";
    for (const kvt_tier tier : {KVT_HOST, KVT_SSD})
        if (stats.capacity_blocks[tier] && !stats.read_blocks[tier]) return kvt_tier_name(tier);
    return "";
}

struct Storm : testing::TestWithParam<Shape> {};

TEST_P(Storm, EveryHitIsRightOnEveryRankAndNothingIsLeft) {
    const uint64_t seed =
        GTEST_FLAG_GET(shuffle) ? testing::UnitTest::GetInstance()->random_seed() : 1;
    World world(GetParam(), seed);
    // What a round meets depends on how its threads interleave.
    for (uint64_t round = 0; round < 20 && !unmet(world).empty(); round++) {
        run_round(world, seed + round);
        if (HasFailure()) return;
        must(kvt_wait_idle(world.cache, kPatienceMs));
        must(kvi_cache_check(world.cache));
        const kvt_stats stats = stats_of(world.cache);
        EXPECT_EQ(stats.locked_blocks + stats.pending_blocks + stats.leases + stats.transfers, 0U);
    }
    EXPECT_EQ(unmet(world), "");
    const kvt_stats stats = stats_of(world.cache);
    for (const kvt_tier tier : {KVT_HOST, KVT_SSD})
        EXPECT_EQ(stats.read_blocks[tier] > 0, stats.capacity_blocks[tier] > 0) << tier;
}

const Shape kShapes[] = {
    {"Owned", 0, 1, 1, 30, 40, 80, false, KVT_WRITE_THROUGH},
    {"BorrowedHybrid", 0, 1, 3, 0, 20, 60, false, KVT_WRITE_BACK},
    {"OwnedWithoutHost", 0, 1, 1, 30, 0, 60, false, KVT_WRITE_THROUGH},
    {"OwnedHybridOnRealParts", 0, 1, 3, 24, 32, 80, true, KVT_WRITE_SECOND_USE},
    {"ThreeRanksOwnedHybrid", 3, 1, 3, 24, 32, 80, false, KVT_WRITE_THROUGH},
    {"FourRanksInPairs", 4, 2, 1, 0, 24, 60, false, KVT_WRITE_BACK},
    {"TwoReplicasOnRealParts", 2, 2, 1, 0, 24, 60, true, KVT_WRITE_THROUGH},
};

INSTANTIATE_TEST_SUITE_P(, Storm, testing::ValuesIn(kShapes), testing::PrintToStringParamName());

} // namespace

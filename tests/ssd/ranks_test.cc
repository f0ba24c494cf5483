// A scheduler and two movers on real stores.
#include <utility>

#include <unistd.h>

#include "ssd/harness.h"

namespace ssd {
namespace {

class SsdRanks : public testing::Test {
protected:
    static constexpr uint32_t kRanks = 2, kBlocks = 6, kTokens = 16;

    SsdRanks() {
        settings.user.ranks = kRanks;
        settings.user.device = KVT_DEVICE_CPU;
        settings.user.copy_threads = 1;
        for (uint32_t i = 0; i < kBlocks; i++) {
            keys[i] = key_of(i + 1);
            ids[i] = i;
        }
    }
    ~SsdRanks() override { close(); }

    void close() {
        for (kvt_mover *&mover : movers) kvt_mover_close(std::exchange(mover, nullptr));
        kvt_close(std::exchange(cache, nullptr));
    }

    // Device memory starts as zeros.
    void open() {
        close();
        kvt_config config = settings.full_config();
        kvt_memory memory = {sizeof memory, 0, kBlocks};
        ASSERT_EQ(kvt_open_scheduler(&config, &cache), KVT_OK) << kvt_last_error();
        for (uint32_t rank = 0; rank < kRanks; rank++) {
            const void *data = nullptr;
            size_t bytes = 0;
            ASSERT_EQ(kvt_mover_open(&config, rank, &memory, &movers[rank]), KVT_OK)
                << kvt_last_error();
            ASSERT_EQ(kvt_mover_inventory(movers[rank], &data, &bytes), KVT_OK);
            ASSERT_EQ(kvt_restore(cache, rank, data, bytes), KVT_OK) << kvt_last_error();
        }
    }

    // Runs every plan, and gives the ticket's result.
    kvt_result finish(kvt_ticket ticket) {
        for (kvt_plan plan = {sizeof plan}; kvt_next_plan(cache, &plan) == KVT_OK && plan.kind;) {
            for (kvt_mover *mover : movers)
                EXPECT_EQ(kvt_mover_submit(mover, plan.data, plan.bytes, nullptr, 0), KVT_OK);
            for (kvt_mover *mover : movers) {
                kvt_completion done = {sizeof done};
                size_t count = 0;
                do {
                    EXPECT_EQ(kvt_mover_wait(mover, 60000, &done, 1, &count), KVT_OK);
                    EXPECT_EQ(kvt_complete(cache, &done), KVT_OK) << kvt_last_error();
                } while (done.lingering && !HasFailure());
            }
        }
        kvt_result result = {sizeof result};
        EXPECT_EQ(kvt_wait_ticket(cache, ticket, 0, &result), KVT_OK) << kvt_last_error();
        return result;
    }

    std::string bytes_of(uint32_t rank, uint32_t blocks) const {
        uint64_t shard = rank / std::max(settings.user.replicas, 1u);
        std::string bytes;
        for (const Block &block : chain(1, 0, blocks, shard)) bytes += payload_of(block, kPage);
        return bytes;
    }

    kvt_lease acquire() {
        kvt_request request = {sizeof request, kBlocks, keys};
        kvt_lease lease = 0;
        EXPECT_EQ(kvt_acquire(cache, &request, &lease, nullptr), KVT_OK);
        return lease;
    }

    kvt_status store() {
        for (uint32_t rank = 0; rank < kRanks; rank++)
            EXPECT_EQ(
                kvt_mover_wait_write(movers[rank], 0, ids, kBlocks, bytes_of(rank, kBlocks).data()),
                KVT_OK);
        kvt_lease lease = acquire();
        kvt_ticket ticket = 0;
        EXPECT_EQ(kvt_commit(cache, lease, keys, kBlocks, &table, nullptr, &ticket), KVT_OK);
        EXPECT_EQ(kvt_release(cache, lease), KVT_OK);
        return finish(ticket).status;
    }

    // How many blocks arrived, each with its own rank's bytes.
    uint32_t load() {
        kvt_lease lease = acquire();
        kvt_ticket ticket = 0;
        EXPECT_EQ(kvt_load(cache, lease, &table, nullptr, 0, &ticket), KVT_OK);
        uint32_t blocks = finish(ticket).hit_tokens / kTokens;
        EXPECT_EQ(kvt_release(cache, lease), KVT_OK);
        for (uint32_t rank = 0; rank < kRanks; rank++) {
            std::string got(blocks * kPage, 0);
            EXPECT_EQ(kvt_mover_wait_read(movers[rank], 0, ids, blocks, got.data()), KVT_OK);
            EXPECT_TRUE(got == bytes_of(rank, blocks)) << "wrong bytes on rank " << rank;
        }
        return blocks;
    }

    TempDir dir;
    Settings settings{dir.path, kBlocks};
    kvt_cache *cache = nullptr;
    kvt_mover *movers[kRanks] = {};
    kvt_key keys[kBlocks] = {};
    uint32_t ids[kBlocks] = {};
    kvt_table table = {sizeof table, 0, kBlocks, ids};
};

TEST_F(SsdRanks, OnlyBlocksThatAllRanksHoldOutliveARestart) {
    open();
    EXPECT_EQ(store(), KVT_OK);
    open();
    EXPECT_EQ(load(), kBlocks);
    close();
    settings.shard = 1;
    flip_byte(settings.file("records"), 4 * kRecord);
    open();
    EXPECT_EQ(load(), 4u);
    EXPECT_EQ(store(), KVT_OK) << "the other slots are free on both ranks";
    open();
    EXPECT_EQ(load(), kBlocks);
}

TEST_F(SsdRanks, OneRanksBadBlockGivesAllTheSameShorterHit) {
    open();
    EXPECT_EQ(store(), KVT_OK);
    close();
    flip_byte(settings.file("blocks"), 2 * kPage);
    open();
    EXPECT_EQ(load(), 2u);
}

TEST_F(SsdRanks, ReplicasStoreTheirBlocksOnce) {
    std::string instance = "ssd-test-" + std::to_string(getpid());
    settings.user.replicas = kRanks;
    settings.user.instance = instance.c_str();
    open();
    EXPECT_EQ(store(), KVT_OK);
    EXPECT_EQ(inspect(dir.path).verified_blocks, kBlocks); // which expects one store
    open();
    EXPECT_EQ(load(), kBlocks);
}

} // namespace
} // namespace ssd

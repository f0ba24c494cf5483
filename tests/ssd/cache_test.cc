// The SSD tier as users meet it: through kvt_open, with real files and every byte compared.
#include <atomic>
#include <csignal>
#include <filesystem>
#include <thread>

#include <unistd.h>

#include "ssd/client.h"

namespace fs = std::filesystem;

namespace ssd {
namespace {

class SsdCache : public testing::Test {
protected:
    void open() { ASSERT_EQ(client.open(), KVT_OK) << kvt_last_error(); }

    // Leaves a closed store that holds the prompt.
    void save(Prompt prompt) {
        open();
        EXPECT_TRUE(client.put(prompt));
        client.close();
    }

    // For a state that the cache reaches in its own time.
    static bool eventually(const std::function<bool()> &reached) {
        for (int i = 0; i < 30000; i++) {
            if (reached()) return true;
            std::this_thread::sleep_for(std::chrono::milliseconds(1));
        }
        return false;
    }

    TempDir dir;
    Client client{dir.path};
};

class SsdFieldFault : public SsdCache {};

// Written by version 0.1.0: prompt 7, a reset, and prompt 1. Never make it again.
TEST_F(SsdCache, AStoreOfFormat1OpensAndServesItsBytes) {
    static const kvt_group groups[] = {{sizeof(kvt_group), KVT_GROUP_FULL},
                                       {sizeof(kvt_group), KVT_GROUP_WINDOW, 0, 32}};
    client.user.space = kvt_key_with({}, KVT_FIELD_MODEL, "test/model", 10);
    client.user.block_bytes = 1000;
    client.user.groups = groups;
    client.user.n_groups = 2;
    client.user.ssd_blocks = 8;
    fs::copy(FORMAT1_DIR, dir.path, fs::copy_options::recursive);
    open();
    EXPECT_EQ(client.get({1, 4}), 3u);
    EXPECT_EQ(client.result.tier_tokens[KVT_SSD], 48u);
    EXPECT_EQ(client.get({7, 4}), 0u);
    EXPECT_EQ(client.log().find("damaged"), std::string::npos);
}

TEST_F(SsdFieldFault, WhatWasWrittenIsFoundAfterARestart) {
    client.user.host_blocks = 16;
    save({1, 6});
    save({2, 3});
    open();
    EXPECT_EQ(client.stats().restored_blocks, 9u);
    EXPECT_EQ(client.get({1, 8}), 6u);
    EXPECT_EQ(client.result.tier_tokens[KVT_SSD], 96u);
    EXPECT_EQ(client.get({2, 3}), 3u);
}

TEST_F(SsdFieldFault, WhatWasWrittenIsFoundAfterAKill) {
    auto write_and_die = [&] {
        open();
        client.put({1, 6});
        Hook die([](auto &call) { return moves_payload(call, DISK_WRITE) ? raise(SIGKILL) : 0; });
        client.put({2, 4});
    };
    EXPECT_EXIT(write_and_die(), testing::KilledBySignal(SIGKILL), "");
    open();
    EXPECT_EQ(client.stats().restored_blocks, 6u);
    EXPECT_EQ(client.get({1, 6}), 6u);
}

TEST_F(SsdFieldFault, TheSecondCacheOfADirectoryIsRefusedByName) {
    open();
    client.put({1, 4});
    Client second(dir.path, 2);
    EXPECT_EQ(second.open(), KVT_BUSY);
    EXPECT_TRUE(has(kvt_last_error(), dir.path)) << kvt_last_error();
    second.user.space.lo++; // another model shares the directory safely
    second.weights = 1;
    ASSERT_EQ(second.open(), KVT_OK);
    EXPECT_TRUE(second.put({1, 2}));
    EXPECT_EQ(second.get({1, 2}), 2u);
    EXPECT_EQ(client.get({1, 4}), 4u);
}

TEST_F(SsdFieldFault, FilesNeverPassTheConfiguredSize) {
    client.user.ssd_blocks = 0;
    client.user.ssd_bytes = 100000;
    for (uint64_t id = 1; id <= 200; id++) {
        if (id % 50 == 1) open();
        EXPECT_TRUE(client.put({id, 7}));
        ASSERT_LE(disk_use(dir.path), client.user.ssd_bytes);
        ASSERT_EQ(client.get({id, 7}), 7u);
    }
}

TEST_F(SsdFieldFault, AFailedReadIsAShorterHitThatDoesNotRepeat) {
    client.user.io_depth = 1;
    for (int verdict : {EIO, static_cast<int>(DISK_EMPTY)}) {
        save({1, 6});
        open();
        std::atomic<int> failures{0};
        Hook hook([&](auto &call) {
            if (!moves_payload(call, DISK_READ)) return 0;
            if (call.offset < 4 * kPage) return static_cast<int>(DISK_SHORT);
            failures++;
            return verdict;
        });
        EXPECT_EQ(client.get({1, 6}), 4u);
        EXPECT_EQ(client.result.status, KVT_IO);
        client.expect_at_rest();
        failures = 0;
        EXPECT_EQ(client.get({1, 6}), 4u);
        EXPECT_EQ(client.result.status, KVT_OK);
        EXPECT_EQ(failures, 0);
        client.close();
    }
}

TEST_F(SsdCache, ADamagedBlockShortensTheHitAndIsStoredAgain) {
    save({1, 6});
    flip_byte(client.file("blocks"), 3 * kPage + 17);
    open();
    EXPECT_EQ(client.get({1, 6}), 3u);
    client.expect_at_rest();
    EXPECT_EQ(client.stats().checksum_failures, 1u);
    EXPECT_TRUE(client.put({1, 6}));
    open();
    EXPECT_EQ(client.get({1, 6}), 6u);
}

TEST_F(SsdCache, BlocksAfterALostRecordAreFreed) {
    save({1, 16});
    flip_byte(client.file("records"), 2 * kRecord);
    open();
    EXPECT_EQ(client.stats().used_blocks[KVT_SSD], 2u);
    EXPECT_TRUE(client.put({2, 14}));
    EXPECT_EQ(client.get({1, 16}), 2u);
    EXPECT_EQ(client.get({2, 14}), 14u);
}

TEST_F(SsdFieldFault, ADeadlineEndsALoadFromASlowDisk) {
    for (uint32_t flags : kDrivers) {
        client.user.flags = flags;
        client.user.load_timeout_ms = 20;
        save({1, 6});
        open();
        Gate gate;
        Hook hook([&](auto &call) { return moves_payload(call, DISK_READ) ? gate.enter() : 0; });
        EXPECT_EQ(client.get({1, 6}), 0u);
        EXPECT_EQ(client.result.status, KVT_TIMED_OUT);
        gate.open();
        EXPECT_TRUE(eventually([&] { return client.stats().locked_blocks == 0; }));
        client.close();
    }
    client.user.load_timeout_ms = 0;
    open();
    EXPECT_EQ(client.get({1, 6}), 6u) << "slow is not damaged";
}

TEST_F(SsdFieldFault, ReadersOfAStalledWriteGetAShorterHit) {
    client.user.flags = KVT_NO_IO_URING; // the hook would stall a ring's reads too
    open();
    client.put({1, 2});
    Gate gate;
    Hook hook([&](auto &call) { return moves_payload(call, DISK_WRITE) ? gate.enter() : 0; });
    kvt_ticket ticket = client.start_put({1, 6});
    gate.wait_for_entry();
    EXPECT_EQ(client.get({1, 6}), 2u);
    EXPECT_EQ(kvt_wait_idle(client.cache, 1), KVT_TIMED_OUT);
    gate.open();
    EXPECT_EQ(client.wait(ticket), KVT_OK);
    EXPECT_EQ(client.get({1, 6}), 6u);
    client.close();
}

TEST_F(SsdFieldFault, NoStoreInFlightOutlivesAResetOrReturnsAfterARestart) {
    for (uint64_t host_blocks : {0, 16}) {
        client.user.host_blocks = host_blocks;
        save({2, 4});
        open();
        Gate gate;
        Hook hook([&](auto &call) { return moves_payload(call, DISK_WRITE) ? gate.enter() : 0; });
        kvt_ticket store = client.start_put({1, 6}), reset = 0;
        gate.wait_for_entry();
        EXPECT_EQ(kvt_reset(client.cache, nullptr, &reset), KVT_OK);
        client.weights++;
        EXPECT_EQ(client.get({1, 6}) + client.get({2, 4}), 0u);
        gate.open();
        client.wait(store);
        EXPECT_EQ(client.wait(reset), KVT_OK);
        EXPECT_EQ(inspect(dir.path).used_blocks, 0u) << "as a crash would leave it";
        EXPECT_EQ(client.get({1, 6}), 0u);
        open();
        EXPECT_EQ(client.stats().restored_blocks, 0u);
        client.close();
    }
}

TEST_F(SsdCache, AFailingDiskLeavesServiceAndReturnsWhileTheHostGoesOn) {
    client.user.host_blocks = 16;
    client.user.retry_ms = 20;
    std::atomic<bool> failing{false};
    Hook hook([&](auto &call) { return failing && call.kind == DISK_WRITE ? EIO : 0; });
    open();
    failing = true;
    uint64_t id = 0;
    EXPECT_TRUE(eventually([&] {
        EXPECT_TRUE(client.put({++id, 2}));
        EXPECT_EQ(client.get({id, 2}), 2u);
        return has(client.log(), "out of service");
    }));
    EXPECT_TRUE(has(client.log(), "Input/output error")) << client.log();
    EXPECT_EQ(client.stats().written_blocks[KVT_SSD], 0u);
    failing = false;
    EXPECT_TRUE(eventually([&] {
        EXPECT_TRUE(client.put({++id, 2}));
        return client.stats().written_blocks[KVT_SSD] > 0;
    }));
    open();
    EXPECT_EQ(client.get({id, 2}), 2u);
    client.close();
}

TEST_F(SsdCache, WritePoliciesDecideWhatReachesTheDisk) {
    client.user.host_blocks = 64;
    client.user.write_policy = KVT_WRITE_BACK;
    open();
    client.put({1, 4});
    EXPECT_EQ(inspect(dir.path).used_blocks, 0u);
    EXPECT_EQ(kvt_flush(client.cache), KVT_OK);
    client.expect_at_rest();
    EXPECT_EQ(inspect(dir.path).verified_blocks, 4u);
    client.put({2, 3});

    client.user.write_policy = KVT_WRITE_SECOND_USE;
    open();
    EXPECT_EQ(client.get({2, 3}), 3u) << "closing flushes";
    client.put({3, 2});
    client.put({4, 2});
    client.get({4, 2});
    open();
    EXPECT_EQ(client.get({3, 2}), 0u);
    EXPECT_EQ(client.get({4, 2}), 2u);
}

TEST_F(SsdCache, AStoreKeepsWhatFitsInAnotherSizeOrOnMoreDisks) {
    save({1, 10});
    save({2, 6});
    client.user.ssd_blocks = 40;
    client.dirs.push_back(dir.path + "/second");
    save({3, 20});
    EXPECT_GT(inspect(client.dirs[1]).verified_blocks, 15u);
    std::swap(client.dirs[0], client.dirs[1]);
    open();
    EXPECT_EQ(client.get({1, 10}) + client.get({2, 6}) + client.get({3, 20}), 36u);
    client.user.ssd_blocks = 9;
    open();
    for (uint64_t id : {1, 2, 3}) EXPECT_EQ(client.get({id, 6}), 3u);
}

TEST_F(SsdCache, ForeignFilesAndNewerFormatsAreRefusedWithTheReason) {
    save({1, 4});
    std::string header = read_file(client.file("header")), newer = header;
    newer[8] = newer[kPage + 8] = 2;
    newer[4088] = newer[kPage + 4088] = char(~newer[4088]); // it has a check of its own
    write_file(client.file("header"), newer);
    expect_refused(client, KVT_UNSUPPORTED, "format 2");
    write_file(client.file("header"), "somebody's notes");
    expect_refused(client, KVT_INVALID, "not a kvtier file");
    write_file(client.file("header"), header);
    open();
    EXPECT_EQ(client.get({1, 4}), 4u);
}

TEST_F(SsdCache, NoTokenIdReachesTheDisk) {
    save({123456, 4});
    std::string bytes = contents(client);
    for (uint32_t token = 123456000; token < 123456064; token++)
        EXPECT_FALSE(has(bytes, std::string(reinterpret_cast<char *>(&token), sizeof token)));
}

} // namespace
} // namespace ssd

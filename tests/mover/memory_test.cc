// Opening a mover: its regions, host memory, devices, and replicas.
#include <csignal>
#include <cstring>
#include <fstream>
#include <future>
#include <gtest/gtest.h>
#include <sys/mman.h>
#include <sys/wait.h>

#include "rig.h"
#include "support/faults.h"
#include "support/text.h"

namespace {

kvt_mover_info describe(kvt_mover *mover) {
    kvt_mover_info info{sizeof info};
    must(kvt_mover_describe(mover, &info));
    return info;
}

TEST(Pieces, NeighboursMergeButNeverOverAChunksEdge) {
    Rank rank(64, 8);
    rank.config.block_bytes = 4096;
    rank.regions = {{sizeof(kvt_region), 0, 0, rank.memory.data(), 4096, 1024},
                    {sizeof(kvt_region), 0, 1, &rank.memory[1024], 4096, 3072}};
    rank.parts.chunk_bytes = 10 * 4096 + 100;
    must(rank.open());
    EXPECT_EQ(outcome(rank.run({KVT_GPU, KVT_HOST, 5, ids_from(0, 30)})), "ok 30");
    EXPECT_EQ(rank.device.pieces, 4U);
    EXPECT_TRUE(has(rank.log, "pinned 0 of 0 MiB of the host pool"));
}

TEST(Pieces, ALargeLoadTakesFewCopies) {
    Rank rank(256, 64);
    must(rank.open());
    EXPECT_EQ(outcome(rank.run({KVT_HOST, KVT_GPU, 0, ids_from(255, 256, -1)})), "ok 256");
    EXPECT_EQ(rank.device.pieces, 256U * 64);
    EXPECT_LE(rank.device.submitted(), 4U);
}

TEST(Pieces, ASmallerGroupIsPaddedWithZerosAndAGroupMayHaveNoRegion) {
    const kvt_group groups[] = {
        {sizeof(kvt_group)}, {sizeof(kvt_group), KVT_GROUP_STATE}, {sizeof(kvt_group)}};
    Rank rank;
    rank.config.groups = groups;
    rank.config.n_groups = 3;
    rank.regions.push_back(rank.regions[0]);
    rank.regions.back().group = 1;
    must(rank.open());
    rank.fill(KVT_HOST, 3, 2);
    rank.write(9, 77);
    EXPECT_EQ(outcome(rank.run({KVT_GPU, KVT_SSD, 3, {9}, true, 1})), "ok 1");
    EXPECT_EQ(outcome(rank.run({KVT_GPU, KVT_SSD, 4, {9}, true, 2})), "ok 1");
    Bytes expected = pattern(77, Rank::kLayerBytes);
    expected.resize(rank.config.block_bytes);
    const Shelf::Entry &state = rank.ssd.shelf->entries[{3, 0}];
    EXPECT_EQ(state.bytes, expected);
    EXPECT_EQ(state.record.parent.lo, 0U);
    EXPECT_EQ((rank.ssd.shelf->entries[{4, 0}].bytes), Bytes(expected.size()));
    Bytes read(expected.size(), 1);
    must(kvt_mover_wait_read(rank.mover, 1, Ids{9}.data(), 1, read.data()));
    EXPECT_EQ(read, expected);
}

TEST(Opening, BadMemoryIsRefusedWithTheCause) {
    const std::pair<std::function<void(Rank &)>, const char *> cases[] = {
        {[](Rank &r) { r.regions[1].group = 1; }, "region 1 is of group 1"},
        {[](Rank &r) { r.regions[2].base = nullptr; }, "region 2 has no base"},
        {[](Rank &r) { r.regions[0].stride_bytes--; }, "overlap"},
        {[](Rank &r) { r.regions[0].stride_bytes = UINT64_MAX / 2; }, "past the end"},
        {[](Rank &r) { r.config.block_bytes--; }, "larger than block_bytes"},
        {[](Rank &r) { r.blocks = 0; }, "the engine's blocks"},
        {[](Rank &r) { r.config.gpu_blocks = 65; }, "has 64 blocks"},
        {[](Rank &r) { r.config.device = KVT_DEVICE_NONE; }, "needs a device"},
        {[](Rank &r) { r.config.ranks = r.config.replicas = 2; }, "`instance`"}};
    for (const auto &[spoil, cause] : cases) {
        Rank rank;
        spoil(rank);
        EXPECT_EQ(rank.open(), KVT_INVALID) << cause;
        EXPECT_TRUE(has(kvt_last_error(), cause)) << kvt_last_error();
    }
    EXPECT_EQ(Rank().open(1), KVT_INVALID);
}

TEST(Opening, AFailedPinIsRolledBack) {
    for (int allowed = 0;; allowed++) {
        Rank rank;
        rank.parts.chunk_bytes = 20 * 4096;
        rank.device.pins_allowed = allowed;
        if (rank.open() == KVT_OK) {
            EXPECT_EQ(allowed, 4 + 1 + 4); // the pool, staging and the bounce buffer
            break;
        }
        EXPECT_TRUE(has(kvt_last_error(), "cannot pin"));
        EXPECT_TRUE(rank.device.chunks.empty());
    }
}

TEST(Opening, EachFailedAllocationIsReportedAndLeaksNothing) {
    const TempDir dir;
    const std::string instance = dir.path;
    for (long nth = 1;; nth++) {
        Rank rank;
        rank.use_real_parts(dir);
        rank.config.ranks = rank.config.replicas = 2;
        rank.config.instance = instance.c_str();
        fail_allocation(nth, nth % 2 == 0);
        const kvt_status status = rank.open();
        if (!stop_failing_allocations()) {
            EXPECT_EQ(status, KVT_OK);
            EXPECT_GT(nth, 10);
            break;
        }
        EXPECT_EQ(status, KVT_NO_MEMORY) << nth << ": " << kvt_last_error();
    }
}

TEST(Opening, HostMemoryIsOnTheDevicesNode) {
    Rank rank(1024);
    rank.device.numa_node = 0;
    rank.config.flags = KVT_NO_HUGE_PAGES;
    must(rank.open());
    const std::string memory = describe(rank.mover).host_memory;
    if (memory == "small pages, pinned") GTEST_SKIP() << "this system refuses mbind";
    EXPECT_EQ(memory, "small pages, pinned, NUMA node 0");
    std::ifstream maps("/proc/self/numa_maps");
    std::string text;
    std::getline(maps, text, '\0');
    EXPECT_TRUE(has(text, "prefer:0"));
}

struct WithoutCuda : testing::Test, Rank {
    void SetUp() override {
        setenv("KVTIER_CUDA_MODULE", "/dev/null/module.so", 1);
        parts.open_device = nullptr;
    }
    void TearDown() override { unsetenv("KVTIER_CUDA_MODULE"); }
};

TEST_F(WithoutCuda, AutoSaysWhyItTakesTheCpuAndCudaIsAnError) {
    config.device = KVT_DEVICE_CUDA;
    EXPECT_EQ(open(), KVT_DEVICE);
    EXPECT_TRUE(has(kvt_last_error(), "cannot load libkvtier_cuda.so: /dev/null/module.so"));
    config.device = KVT_DEVICE_AUTO;
    must(open());
    EXPECT_EQ(describe(mover).device, KVT_DEVICE_CPU);
    EXPECT_TRUE(has(describe(mover).device_reason, "cannot load"));
    EXPECT_TRUE(has(log, "uses CPU"));
}

// To the processor, a GPU's memory is a reserved range that it may not read.
TEST_F(WithoutCuda, GpuMemoryIsNeverGivenToTheCpu) {
    void *reserved = mmap(nullptr, memory.size(), PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    ASSERT_NE(reserved, MAP_FAILED);
    regions[2].base = reserved;
    config.device = KVT_DEVICE_AUTO;
    EXPECT_EQ(open(), KVT_INVALID);
    EXPECT_TRUE(has(kvt_last_error(), "region 2 is not in host memory"));
    munmap(reserved, memory.size());
}

TEST(CpuDevice, BothLoopsCopyEverySizeAndAlignmentAndNothingElse) {
    for (const uint32_t flags : {0U, KVT_NO_SIMD_COPY}) {
        for (const size_t bytes : {1, 63, 511, 512, 577, 1087, 1088, 4096, 9001, 1500001}) {
            const uint32_t blocks = bytes < 10000 ? 600 : 4;
            Rank rank(blocks, 1);
            rank.parts.open_device = nullptr;
            rank.config.flags = flags;
            rank.config.copy_threads = 3;
            rank.config.block_bytes = bytes;
            const size_t stride = bytes + 13;
            rank.memory = pattern(bytes, blocks * stride);
            rank.regions = {{sizeof(kvt_region), 0, 0, &rank.memory[5], stride, bytes}};
            must(rank.open());
            const Ids from = ids_from(0, blocks / 2, 2), to = ids_from(blocks - 1, blocks / 2, -2);
            Bytes expected = rank.memory;
            for (size_t i = 0; i < from.size(); i++)
                std::memcpy(&expected[5 + to[i] * stride], &expected[5 + from[i] * stride], bytes);
            must(rank.run({KVT_GPU, KVT_HOST, 0, from}).status);
            must(rank.run({KVT_HOST, KVT_GPU, 0, to}).status);
            EXPECT_TRUE(rank.memory == expected) << bytes << " bytes, flags " << flags;
        }
    }
}

// The one worker is kept in the end of a first copy while the others queue up.
TEST(CpuDevice, ALoadGoesBeforeTheStoresThatCameFirst) {
    struct Watch {
        std::promise<void> queued, finished;
        std::string order;
    } watch;
    kvt_config config{sizeof config};
    config.copy_threads = 1;
    const kvi_device_params params{KVI_DEVICE_ABI, 0, &config};
    kvi_device *device = nullptr;
    kvi_why why;
    must(kvi_cpu_open(&params, &device, &why));
    char sides[2] = {};
    const kvi_piece piece{&sides[0], &sides[1], 1};
    const auto done = [](kvi_copy *copy) {
        auto *seen = static_cast<Watch *>(copy->context);
        if (seen->order.empty()) seen->queued.get_future().wait();
        seen->order += copy->direction == KVI_TO_DEVICE ? 'L' : 'S';
        if (seen->order.size() == 5) seen->finished.set_value();
    };
    std::future<void> finished = watch.finished.get_future();
    kvi_copy copies[5], *next = copies;
    for (const char kind : std::string("LSSSL")) {
        *next = {nullptr, {},     kind == 'L' ? KVI_TO_DEVICE : KVI_TO_HOST,
                 KVT_OK,  &piece, 1,
                 nullptr, +done,  &watch};
        device->ops->submit(device, next++);
    }
    watch.queued.set_value();
    finished.wait();
    device->ops->close(device);
    EXPECT_EQ(watch.order, "LLSSS");
}

TEST(Access, BlocksAreReadAndWrittenOnBothKindsOfDevice) {
    for (const kvt_device kind : {KVT_DEVICE_CPU, KVT_DEVICE_CUDA}) {
        Rank rank(1100); // more than the bounce buffer holds
        rank.device.kind = kind;
        rank.parts.chunk_bytes = 1 << 20;
        must(rank.open());
        const Ids ids = ids_from(1099, 1100, -1);
        Bytes data;
        for (uint32_t i = 0; i < ids.size(); i++) {
            const Bytes block = pattern(i, rank.config.block_bytes);
            data.insert(data.end(), block.begin(), block.end());
        }
        must(kvt_mover_wait_write(rank.mover, 0, ids.data(), ids.size(), data.data()));
        EXPECT_EQ(rank.leading(ids, 0), ids.size());
        Bytes read(data.size());
        must(kvt_mover_wait_read(rank.mover, 0, ids.data(), ids.size(), read.data()));
        EXPECT_TRUE(read == data);
        EXPECT_EQ(kvt_mover_wait_read(rank.mover, 0, Ids{1100}.data(), 1, read.data()),
                  KVT_INVALID);
        EXPECT_EQ(kvt_mover_wait_read(rank.mover, 1, ids.data(), 1, read.data()), KVT_INVALID);
    }
}

TEST(RealDisk, WhatWasStoredIsListedAndLoadedAfterAReopen) {
    const TempDir dir;
    Rank rank;
    rank.use_real_parts(dir);
    must(rank.open());
    rank.fill(KVT_SSD, 10, 40);
    rank.close();
    must(rank.open());
    const void *data = nullptr;
    size_t bytes = 0;
    must(kvt_mover_inventory(rank.mover, &data, &bytes));
    EXPECT_EQ(static_cast<const kvi_inventory_header *>(data)->count, 40U);
    EXPECT_EQ(bytes, sizeof(kvi_inventory_header) + 40 * sizeof(kvi_record));
    EXPECT_EQ(outcome(rank.run({KVT_SSD, KVT_GPU, 10, ids_from(0, 41), false})),
              "not found at ssd 40");
    EXPECT_EQ(rank.leading(ids_from(0, 40), 10), 40U);
    EXPECT_EQ(kvt_mover_inventory(rank.mover, &data, &bytes), KVT_STALE);
}

struct Replicas : testing::Test {
    void SetUp() override {
        for (Rank &rank : ranks) {
            rank.config.ranks = rank.config.replicas = 2;
            rank.config.instance = dir.name;
            rank.ssd.shelf = ranks[0].ssd.shelf;
        }
    }
    // Whether a process made a shared segment that still exists.
    static bool has_segment(pid_t maker) {
        std::ifstream table("/proc/sysvipc/shm");
        for (std::string line; std::getline(table, line);) {
            std::string field;
            std::istringstream fields(line);
            for (int i = 0; i < 5; i++) fields >> field;
            if (field == std::to_string(maker)) return true;
        }
        return false;
    }
    // The file at which this process's replicas meet.
    static std::string note_path() {
        for (int fd = 0; fd < 256; fd++) {
            char target[256] = "";
            const std::string link = "/proc/self/fd/" + std::to_string(fd);
            if (readlink(link.c_str(), target, sizeof target - 1) > 0 &&
                has(target, "kvtier-pool-"))
                return target;
        }
        return "";
    }
    const TempDir dir;
    const Ids eight = ids_from(20, 8);
    Rank ranks[2];
};

TEST_F(Replicas, MlaIsStoredOnceAndLoadedByAll) {
    must(ranks[1].open(1));
    must(ranks[0].open(0));
    for (Rank &rank : ranks) {
        rank.write(eight, 0);
        EXPECT_EQ(outcome(rank.run({KVT_GPU, KVT_SSD, 0, eight})), "ok 8");
    }
    EXPECT_EQ(ranks[1].device.submitted() + ranks[1].ssd.submitted(), 0U);
    for (const kvt_tier tier : {KVT_HOST, KVT_SSD}) {
        for (Rank &rank : ranks) {
            rank.write(eight, 100);
            EXPECT_EQ(outcome(rank.run({tier, KVT_GPU, 0, eight})), "ok 8");
            EXPECT_EQ(rank.leading(eight, 0), 8U);
        }
    }
    ranks[1].ssd.fail([](const kvi_io &) { return true; }, KVT_IO);
    EXPECT_EQ(ranks[1].run({KVT_SSD, KVT_GPU, 0, eight}).arrived_blocks, 0U);
    must(ranks[0].run({KVT_HOST, KVT_GPU, 0, eight}).status);
    EXPECT_EQ(ranks[0].leading(eight, 0), 8U) << "a reader wrote to the shared pool";
}

TEST_F(Replicas, EachLoadsItsShareAndTogetherTheyFillTheHostSlots) {
    for (uint32_t r = 0; r < 2; r++) must(ranks[r].open(r));
    ranks[0].fill(KVT_SSD, 0, 8);
    for (uint32_t r = 0; r < 2; r++) {
        EXPECT_EQ(outcome(ranks[r].run({KVT_SSD, KVT_GPU, 0, eight}, KVT_SUBMIT_SHARE)), "ok 8");
        for (uint32_t i = 0; i < 8; i++) EXPECT_EQ(ranks[r].holds(eight[i], i), i / 4 == r);
    }
    must(ranks[0].run({KVT_HOST, KVT_GPU, 0, eight}).status);
    EXPECT_EQ(ranks[0].leading(eight, 0), 8U);
}

TEST_F(Replicas, ARankThatReopensFindsThePoolAndOneThatIsOpenIsRefused) {
    must(ranks[0].open(0));
    EXPECT_EQ(ranks[1].open(0), KVT_BUSY);
    must(ranks[1].open(1));
    ranks[0].fill(KVT_HOST, 0, 8);
    ranks[0].close();
    must(ranks[0].open(0));
    must(ranks[0].run({KVT_HOST, KVT_GPU, 0, eight}).status);
    EXPECT_EQ(ranks[0].leading(eight, 0), 8U);
    const std::string note = note_path();
    EXPECT_EQ(access(note.c_str(), F_OK), 0);
    for (Rank &rank : ranks) rank.close();
    EXPECT_NE(access(note.c_str(), F_OK), 0);
    EXPECT_FALSE(has_segment(getpid()));
}

TEST_F(Replicas, ProcessesShareThePoolAndAKillLeavesNoMemoryBehind) {
    for (const bool joined : {true, false}) {
        const pid_t writer = fork();
        if (writer == 0) {
            if (ranks[0].open(0) == KVT_OK) ranks[0].fill(KVT_HOST, 0, 8);
            raise(SIGSTOP);
            _exit(1);
        }
        ASSERT_EQ(waitpid(writer, nullptr, WUNTRACED), writer);
        EXPECT_TRUE(has_segment(writer));
        EXPECT_EQ(joined ? ranks[1].open(1) : KVT_OK, KVT_OK);
        kill(writer, SIGKILL);
        ASSERT_EQ(waitpid(writer, nullptr, 0), writer);
        EXPECT_EQ(has_segment(writer), joined);
        if (!joined) must(ranks[1].open(1));
        must(ranks[1].run({KVT_HOST, KVT_GPU, 0, eight}).status);
        EXPECT_EQ(ranks[1].leading(eight, 0), joined ? 8U : 0U);
        ranks[1].close();
        EXPECT_FALSE(has_segment(writer));
    }
}

} // namespace

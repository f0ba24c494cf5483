// What every device must do. One program runs this on the CPU device and on a real GPU, another on
// the stand-in runtime. Whole buffers are compared, so every byte outside a piece is a guard byte.
#include "rig.h"

#include <gtest/gtest.h>
#ifdef KVTIER_TEST_CUDA
#include <cuda_runtime_api.h>
#endif

#include <algorithm>
#include <cstring>
#include <deque>

namespace {

class Conformance : public testing::TestWithParam<Target> {
protected:
    void SetUp() override {
        const std::string missing = prepare(GetParam());
        if (!missing.empty()) GTEST_SKIP() << missing;
        rig = std::make_unique<Device>(GetParam());
        if (rig->status == KVT_UNSUPPORTED) GTEST_SKIP() << rig->why.text;
        ASSERT_EQ(rig->status, KVT_OK) << rig->why.text;
        engine = std::make_unique<Engine>(GetParam().device, Device::kHostBytes);
        on_device = random_bytes(Device::kHostBytes, 1);
        on_host = random_bytes(Device::kHostBytes, 2);
        engine->write(on_device);
        std::memcpy(rig->host, on_host.data(), on_host.size());
    }

    // Applies a copy to the model.
    void expect_copy(kvi_direction direction, const std::vector<kvi_piece> &pieces) {
        for (const kvi_piece &piece : pieces) {
            uint8_t *device = &on_device[static_cast<uint8_t *>(piece.device) - engine->memory()];
            uint8_t *host = &on_host[static_cast<uint8_t *>(piece.host) - rig->host];
            std::memcpy(direction == KVI_TO_DEVICE ? device : host,
                        direction == KVI_TO_DEVICE ? host : device, piece.bytes);
        }
    }

    void check_memory() {
        EXPECT_EQ(difference(engine->read(), on_device), "") << "on the device";
        EXPECT_EQ(difference(rig->host_bytes(), on_host), "") << "on the host";
    }

    void check_copy(kvi_direction direction, const std::vector<kvi_piece> &pieces) {
        ASSERT_EQ(rig->run(direction, pieces), KVT_OK);
        expect_copy(direction, pieces);
        check_memory();
    }

    // Pieces of up to `longest` bytes, with gaps, whose addresses are multiples of `alignment`.
    std::vector<kvi_piece> ragged_pieces(size_t chunk, size_t longest, size_t alignment) {
        std::vector<kvi_piece> pieces;
        auto gap = [&] { return (1 + random() % 7) * alignment; };
        for (size_t host = 0, device = gap();;) {
            const size_t bytes = 1 + random() % longest;
            if (std::max(host, device) + bytes > Device::kChunkBytes) break;
            const size_t start = chunk * Device::kChunkBytes;
            pieces.push_back({engine->memory() + start + device, rig->host + start + host, bytes});
            host += bytes - bytes % alignment + gap();
            device += bytes - bytes % alignment + gap();
        }
        for (kvi_piece &piece : pieces) std::swap(piece, pieces[random() % pieces.size()]);
        return pieces;
    }

    Random random{42};
    Bytes on_device, on_host;
    std::unique_ptr<Engine> engine;
    std::unique_ptr<Device> rig;
};

TEST_P(Conformance, MovesPiecesOfAnySizeAndAlignmentAndNoOtherByte) {
    for (const kvi_direction direction : {KVI_TO_DEVICE, KVI_TO_HOST}) {
        check_copy(direction, ragged_pieces(0, 5000, 16));
        check_copy(direction, ragged_pieces(1, 5000, 4));
        check_copy(direction, ragged_pieces(2, 5000, 1));
        check_copy(direction, ragged_pieces(3, 70000, 16));
    }
}

TEST_P(Conformance, MovesWholeChunksManyPiecesAndNone) {
    check_copy(KVI_TO_DEVICE, even_pieces(engine->memory(), rig->host, 2, Device::kChunkBytes));
    check_copy(KVI_TO_HOST,
               even_pieces(engine->memory(), rig->host + Device::kChunkBytes, 8192 + 2049, 32));
    check_copy(KVI_TO_DEVICE, {});
}

TEST_P(Conformance, EndsEachOfManyCopiesFromManyThreadsOnce) {
    constexpr size_t kThreads = 4, kEach = 32, kBytes = Device::kHostBytes / (kThreads * kEach);
    std::deque<Copy> copies;
    for (size_t i = 0; i < kThreads * kEach; i++) {
        const kvi_direction direction = random() % 2 == 0 ? KVI_TO_DEVICE : KVI_TO_HOST;
        const auto pieces =
            even_pieces(engine->memory() + i * kBytes, rig->host + i * kBytes, 16, 256);
        copies.emplace_back(direction, pieces);
        expect_copy(direction, pieces);
    }
    // Every other copy is submitted by the end of the one before it.
    for (size_t i = 0; i < copies.size(); i += 2) {
        copies[i].on_end = [&, i] { copies[i + 1].submit(rig->device); };
    }
    std::vector<std::future<void>> threads;
    for (size_t first = 0; first < copies.size(); first += kEach) {
        threads.push_back(std::async(std::launch::async, [&, first] {
            for (size_t i = first; i < first + kEach; i += 2) copies[i].submit(rig->device);
        }));
    }
    for (Copy &copy : copies) ASSERT_EQ(copy.wait(), KVT_OK);
    check_memory();
    threads.clear();
    rig.reset();
    for (Copy &copy : copies) EXPECT_EQ(copy.endings(), 1);
}

// Blocks that are neighbours on both sides invite a merge over the edge of a chunk.
TEST_P(Conformance, AMoverRoundTripsBlocksOverChunkEdges) {
    for (const uint32_t layers : {1, 4}) {
        const Shape shape{64, layers, 8 * kKiB / layers, 1, 5 * (8 * kKiB)};
        Engine pool(GetParam().device, shape.pool_bytes());
        const Bytes before = random_bytes(pool.size(), 3);
        pool.write(before);
        Mover mover(GetParam(), shape, pool);
        must(mover.status);
        const Ids stored = ids_from(0, 30), loaded = ids_from(33, 30);
        EXPECT_EQ(mover.run(KVT_PLAN_STORE, stored).arrived_blocks, 30U);
        EXPECT_EQ(mover.run(KVT_PLAN_LOAD, loaded).arrived_blocks, 30U);
        EXPECT_EQ(difference(pool.read(), shape.moved(before, loaded, before, stored)), "");
    }
}

TEST_P(Conformance, EachLayerOfALoadIsThereWhenItsWaitEnds) {
    const Shape shape;
    Engine pool(GetParam().device, shape.pool_bytes());
    const Bytes before = random_bytes(pool.size(), 4);
    pool.write(before);
    Mover mover(GetParam(), shape, pool);
    must(mover.status);
    const Ids stored = ids_from(0, 20), loaded = ids_from(63, 20, -2);
    ASSERT_EQ(mover.run(KVT_PLAN_STORE, stored).status, KVT_OK);
    const Bytes after = shape.moved(before, loaded, before, stored);

    must(mover.submit(mover.plan(KVT_PLAN_LOAD, loaded), KVT_SUBMIT_LAYERWISE));
    for (uint32_t layer = 0; layer < shape.layers; layer++) {
        uint32_t blocks = 0;
        must(kvt_mover_wait_layer(mover.mover, mover.last_plan_id(), layer, pool.stream(),
                                  kPatienceMs, &blocks));
        EXPECT_EQ(blocks, 20U);
        const auto end = static_cast<ptrdiff_t>(shape.offset(layer + 1, 0));
        EXPECT_EQ(difference(pool.read(end), Bytes(after.begin(), after.begin() + end)), "");
    }
    EXPECT_EQ(mover.wait().status, KVT_OK);
}

INSTANTIATE_TEST_SUITE_P(Devices, Conformance, testing::ValuesIn(targets()),
                         testing::PrintToStringParamName());

#ifdef KVTIER_TEST_CUDA
// What only a device with streams must do.
using GpuConformance = Conformance;

std::vector<Target> gpu_targets() {
    std::vector<Target> gpus;
    for (const Target &target : targets()) {
        if (target.device == KVT_DEVICE_CUDA) gpus.push_back(target);
    }
    return gpus;
}

TEST_P(GpuConformance, LoadsAndStoresWaitForTheEnginesStream) {
    for (const kvi_direction direction : {KVI_TO_HOST, KVI_TO_DEVICE}) {
        on_device = random_bytes(on_device.size(), 5 + direction);
        engine->compute_late(on_device);
        kvi_fence *fence = nullptr;
        ASSERT_EQ(rig->fence(engine->stream(), &fence), KVT_OK) << rig->why.text;
        const auto pieces = even_pieces(engine->memory(), rig->host, 64, 4096);
        Copy copy(direction, pieces, fence);
        copy.submit(rig->device);
        EXPECT_FALSE(copy.ends_within(kGlanceMs));
        engine->resume();
        ASSERT_EQ(copy.wait(), KVT_OK);
        ASSERT_EQ(cudaStreamSynchronize(static_cast<cudaStream_t>(engine->stream())), cudaSuccess);
        expect_copy(direction, pieces);
        check_memory();
    }
}

TEST_P(GpuConformance, APieceOverTwoChunksFailsAloneAndMovesNothing) {
    const kvi_piece straddling{engine->memory(), rig->host + Device::kChunkBytes - 16, 32};
    EXPECT_EQ(rig->run(KVI_TO_DEVICE, {straddling}), KVT_DEVICE);
    EXPECT_EQ(rig->device->ops->failure(rig->device), nullptr);
    check_copy(KVI_TO_HOST, even_pieces(engine->memory(), rig->host, 32, 512));
}

TEST_P(GpuConformance, CopiesGoOnWhileTheEngineCapturesAGraph) {
    auto *captured = static_cast<cudaStream_t>(engine->stream());
    const auto pieces = even_pieces(engine->memory(), rig->host, 64, 4096);
    Engine other(KVT_DEVICE_CUDA, kKiB);
    ASSERT_EQ(cudaStreamBeginCapture(captured, cudaStreamCaptureModeGlobal), cudaSuccess);

    kvi_fence *fence = nullptr;
    EXPECT_EQ(rig->fence(captured, &fence), KVT_INVALID);
    EXPECT_NE(std::strstr(rig->why.text, "captured"), nullptr) << rig->why.text;
    // More fences than were made at the start.
    for (int i = 0; i < 40; i++) EXPECT_EQ(rig->fence(other.stream(), &fence), KVT_OK);
    Copy copy(KVI_TO_DEVICE, pieces, fence);
    copy.submit(rig->device);
    EXPECT_EQ(copy.wait(), KVT_OK);

    cudaGraph_t graph = nullptr;
    ASSERT_EQ(cudaStreamEndCapture(captured, &graph), cudaSuccess);
    EXPECT_EQ(cudaGraphDestroy(graph), cudaSuccess);
    expect_copy(KVI_TO_DEVICE, pieces);
    check_memory();
}

TEST_P(GpuConformance, TheCallersDeviceErrorAndCaptureModeAreKept) {
    int last = 0;
    ASSERT_EQ(cudaGetDeviceCount(&last), cudaSuccess);
    ASSERT_EQ(cudaSetDevice(--last), cudaSuccess);
    void *memory = nullptr;
    EXPECT_EQ(rig->device->ops->alloc(rig->device, size_t{1} << 50U, &memory, &rig->why),
              KVT_NO_MEMORY);
    EXPECT_EQ(cudaPeekAtLastError(), cudaSuccess) << "our error was left for the engine";

    ASSERT_EQ(cudaSetDevice(last + 1), cudaErrorInvalidDevice);
    kvi_fence *fence = nullptr;
    EXPECT_EQ(rig->fence(nullptr, &fence), KVT_OK) << rig->why.text;
    EXPECT_TRUE(rig->device->ops->owns(rig->device, engine->memory()));
    EXPECT_FALSE(rig->device->ops->owns(rig->device, rig->host));
    rig.reset();
    EXPECT_EQ(cudaGetLastError(), cudaErrorInvalidDevice) << "the engine's error was taken";

    int current = -1;
    cudaStreamCaptureMode mode = cudaStreamCaptureModeGlobal;
    ASSERT_EQ(cudaGetDevice(&current), cudaSuccess);
    ASSERT_EQ(cudaThreadExchangeStreamCaptureMode(&mode), cudaSuccess);
    EXPECT_EQ(current, last);
    EXPECT_EQ(mode, cudaStreamCaptureModeGlobal);
}

#ifdef KVTIER_TEST_NCCL
TEST_P(GpuConformance, TwoGpusShareALoadAndSendEachOtherBlocks) {
    int gpus = 0;
    ASSERT_EQ(cudaGetDeviceCount(&gpus), cudaSuccess);
    if (gpus < 2) GTEST_SKIP() << "needs two GPUs";
    const Shape shape{64, 4, 2 * kKiB, 2};
    const Bytes before = random_bytes(shape.pool_bytes(), 6);
    const Ids stored = ids_from(0, 21), loaded = ids_from(63, 21, -1), received = ids_from(21, 21);
    World world(GetParam(), shape, 2);
    world.open();
    world.each([&](Rank &rank) {
        rank.engine->write(before);
        EXPECT_EQ(rank.mover->run(KVT_PLAN_STORE, stored).status, KVT_OK);
    });
    world.each([&](Rank &rank) {
        const Mover::Plan plan = rank.mover->plan(KVT_PLAN_LOAD, loaded);
        must(rank.mover->submit(plan, KVT_SUBMIT_SHARE));
        kvt_completion completion = rank.mover->wait();
        must(rank.gather(plan, &completion));
        EXPECT_EQ(completion.arrived_blocks, 21U);
        must(rank.index == 0 ? rank.send(1, loaded) : rank.recv(0, received));
        Bytes after = shape.moved(before, loaded, before, stored);
        if (rank.index == 1) after = shape.moved(after, received, before, stored);
        EXPECT_EQ(difference(rank.engine->read(), after), "");
    });
}
#endif

INSTANTIATE_TEST_SUITE_P(Devices, GpuConformance, testing::ValuesIn(gpu_targets()),
                         testing::PrintToStringParamName());
#endif

} // namespace

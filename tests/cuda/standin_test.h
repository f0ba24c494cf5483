// The fixture of the tests that need the stand-in runtime.
#ifndef KVTIER_TESTS_CUDA_STANDIN_TEST_H
#define KVTIER_TESTS_CUDA_STANDIN_TEST_H

#include "rig.h"
#include "standin/standin.h"

#include <gtest/gtest.h>

#include <cstdlib>

inline const Target kAuto{"auto"};
inline const Target kBatch{"batch", KVT_DEVICE_CUDA, KVT_COPY_BATCH};
inline const Target kKernel{"kernel", KVT_DEVICE_CUDA, KVT_COPY_KERNEL};
inline const Target kLoop{"loop", KVT_DEVICE_CUDA, KVT_COPY_LOOP};
constexpr bool kHasBatch = CUDART_VERSION >= 12080;

inline std::vector<Target> forced_paths() {
    return kHasBatch ? std::vector{kBatch, kKernel, kLoop} : std::vector{kKernel, kLoop};
}

inline testing::AssertionResult mentions(const std::string &text, const std::string &part) {
    if (text.find(part) != std::string::npos) return testing::AssertionSuccess();
    return testing::AssertionFailure() << '"' << part << "\" is not in: " << text;
}

class StandIn : public testing::Test {
protected:
    void SetUp() override { prepare(kAuto); }
    void TearDown() override { EXPECT_EQ(standin::take_violations(), std::vector<std::string>{}); }
};
using FieldFault = StandIn;

#endif

// kvtier inspect and kvtier bench ssd.
#include <filesystem>

#include "ssd/client.h"
#include "tools/command.h"

namespace ssd {
namespace {

class SsdCommand : public CommandTest {
protected:
    static void save(Client &client) {
        ASSERT_EQ(client.open(), KVT_OK) << kvt_last_error();
        EXPECT_TRUE(client.put({1, 6}));
    }

    Outcome inspect(const std::string &options) const {
        return kvtier("inspect " + store.path + " " + options);
    }

    TempDir store;
};

TEST_F(SsdCommand, InspectShowsEveryModelWhileItsStoreIsInUse) {
    Client first(store.path), second(store.path, 4);
    second.user.space.lo++;
    second.user.model_name = "other\x1b[2J\"model";
    save(first);
    ASSERT_EQ(second.open(), KVT_OK);
    Outcome text = inspect(""), json = inspect("--verify --json");
    EXPECT_EQ(text.status + json.status, 0) << text.err << json.err;
    EXPECT_TRUE(has(text.out, "test/model") && has(text.out, "format")) << text.out;
    EXPECT_TRUE(has(text.out, "other") && !has(text.out, "\x1b")) << text.out;
    EXPECT_EQ(json["used_blocks"], 6);
    EXPECT_EQ(json["damaged_blocks"], 0);
    EXPECT_EQ(json["file_bytes"], 4 * kPage + (16 + 4) * (kPage + kRecord));
}

TEST_F(SsdCommand, InspectVerifyExitsWith1OnDamageAndChangesNothing) {
    Client client(store.path);
    save(client);
    client.close();
    flip_byte(client.file("blocks"), 4 * kPage + 9);
    std::string before = contents(client);
    EXPECT_EQ(inspect("").status, 0) << "no payload is read";
    Outcome outcome = inspect("--verify --json");
    EXPECT_EQ(outcome.status, 1);
    EXPECT_EQ(outcome["damaged_blocks"], 1);
    EXPECT_TRUE(has(outcome.err, "slot 4: the block fails its checksum")) << outcome.err;
    EXPECT_TRUE(contents(client) == before);
}

TEST_F(SsdCommand, InspectSaysWhenThereIsNoStore) {
    expect_refusal("inspect", "needs a directory");
    expect_refusal("inspect absent", "No such file");
    expect_refusal("inspect .", "holds no kvtier store");
}

// Without fio, which would take most of the time.
TEST_F(SsdCommand, BenchReportsItsFiguresAndLeavesNothingBehind) {
    Outcome outcome = shell("PATH= \"$kvtier\" bench ssd --device cpu --size 16MiB --runs 1 "
                            "--json --ssd-dir disk");
    ASSERT_EQ(outcome.status, 0) << outcome.err;
    EXPECT_TRUE(has(outcome.err, "fio: it is not installed")) << outcome.err;
    for (const char *name : {"load_gbps", "store_gbps"}) {
        EXPECT_GT(outcome[name], 0);
        EXPECT_GT(outcome("small_blocks", name), 0);
    }
    EXPECT_GT(outcome("load_among_stores", "slowdown"), 0);
    EXPECT_EQ(outcome("open", "blocks"), 15600);
    EXPECT_TRUE(std::filesystem::is_empty(dir + "/disk"));
}

} // namespace
} // namespace ssd

// Engines of two ranks that share a real server, through the public calls alone.
#include <cinttypes>
#include <numeric>

#include "remote/server.h"

namespace {

// A cache, a mover for each rank, and one prompt whose blocks are a token each.
class Replica {
public:
    static constexpr uint32_t BLOCKS = 12, RANKS = 2, BYTES = 5000;
    enum Trait { HOST = 1, MLA = 2, MAMBA = 4 };

    Replica(const Server &server, unsigned traits) : mla(traits & MLA) {
        const std::string url = server.url();
        const std::string instance = "test-" + name.text;
        const kvt_group groups[] = {{sizeof *groups, KVT_GROUP_FULL},
                                    {sizeof *groups, KVT_GROUP_STATE}};
        kvt_config config = {sizeof config};
        config.block_bytes = BYTES;
        config.block_tokens = 1;
        config.groups = groups;
        config.n_groups = n_groups = traits & MAMBA ? 2 : 1;
        config.ranks = RANKS;
        config.replicas = mla ? RANKS : 1;
        config.instance = instance.c_str();
        config.host_blocks = traits & HOST ? 4 * BLOCKS : 0;
        config.remote_url = url.c_str();
        config.device = KVT_DEVICE_CPU;
        kvt_memory memory = {sizeof memory, 0, uint64_t{2} * BLOCKS};
        ok(kvt_open_scheduler(&config, &cache));
        for (uint32_t rank = 0; rank < RANKS; rank++)
            ok(kvt_mover_open(&config, rank, &memory, &movers[rank]));
        std::iota(std::begin(ids), std::end(ids), 0);
        for (uint32_t i = 0; i < BLOCKS; i++) keys[i] = key_of(i);
    }
    Replica(const Replica &) = delete;
    ~Replica() {
        for (kvt_mover *mover : movers) kvt_mover_close(mover);
        kvt_close(cache);
    }

    // Returns once the blocks have left the GPU; with a host tier, the server's writes come later.
    void store() {
        for (uint32_t rank = 0; rank < RANKS; rank++)
            for (uint32_t id = 0; id < n_groups * BLOCKS; id++)
                ok(kvt_mover_wait_write(movers[rank], id / BLOCKS, &id, 1, bytes(rank, id).data()));
        ok(kvt_acquire(cache, &request, &lease, nullptr));
        ok(await(kvt_commit(cache, lease, keys, BLOCKS, tables, nullptr, &ticket)).status);
        ok(kvt_release(cache, lease));
    }

    void settle() {
        EXPECT_TRUE(eventually([&] {
            drive();
            return stats().transfers == 0;
        }));
        EXPECT_EQ(stats().locked_blocks + stats().pending_blocks, 0U);
    }

    void reset(const kvt_key *generation) {
        ok(await(kvt_reset(cache, generation, &ticket)).status);
    }

    uint32_t look_up() {
        kvt_match match = {sizeof match};
        ok(await(kvt_prefetch(cache, &request, &ticket)).status);
        ok(kvt_probe(cache, &request, &match));
        return match.hit_tokens;
    }

    // The hit, whose bytes are compared on every rank.
    uint32_t load() {
        ok(kvt_acquire(cache, &request, &lease, nullptr));
        uint32_t hit = await(kvt_load(cache, lease, tables, nullptr, 0, &ticket)).hit_tokens;
        ok(kvt_release(cache, lease));
        for (uint32_t id = 0; id < hit; id++) expect_block(id);
        if (hit && n_groups == 2) expect_block(BLOCKS + hit - 1);
        return hit;
    }

private:
    Port name; // a number that no other test has
    bool mla;
    uint32_t n_groups, ids[2 * BLOCKS];
    kvt_key keys[BLOCKS];
    kvt_request request = {sizeof request, BLOCKS, keys};
    kvt_table tables[2] = {{sizeof *tables, 0, BLOCKS, ids},
                           {sizeof *tables, 0, BLOCKS, ids + BLOCKS}};
    kvt_cache *cache = nullptr;
    kvt_mover *movers[RANKS] = {};
    kvt_lease lease = 0;
    kvt_ticket ticket = 0;

    static void ok(kvt_status status) {
        EXPECT_EQ(status, KVT_OK) << kvt_status_name(status) << ": " << kvt_last_error();
    }

    std::string bytes(uint32_t rank, uint32_t id) const {
        return bytes_of(mla ? id : rank * 100 + id, BYTES);
    }

    void expect_block(uint32_t id) {
        std::string got(BYTES, 0);
        for (uint32_t rank = 0; rank < RANKS; rank++) {
            ok(kvt_mover_wait_read(movers[rank], id / BLOCKS, &id, 1, got.data()));
            EXPECT_TRUE(got == bytes(rank, id)) << "rank " << rank << ", block " << id;
        }
    }

    kvt_stats stats() {
        kvt_stats now = {sizeof now};
        ok(kvt_get_stats(cache, &now));
        return now;
    }

    void submit_plans() {
        kvt_plan plan = {sizeof plan};
        while (ok(kvt_next_plan(cache, &plan)), plan.kind != KVT_PLAN_NONE)
            for (kvt_mover *mover : movers)
                ok(kvt_mover_submit(mover, plan.data, plan.bytes, nullptr, 0));
    }

    void drive() {
        submit_plans();
        for (kvt_mover *mover : movers) {
            kvt_completion completion = {sizeof completion};
            size_t count = 0;
            ok(kvt_mover_poll(mover, &completion, 1, &count));
            if (count) ok(kvt_complete(cache, &completion));
        }
        submit_plans();
    }

    kvt_result await(kvt_status started) {
        kvt_result result = {sizeof result};
        ok(started);
        EXPECT_TRUE(started == KVT_OK && eventually([&] {
                        drive();
                        return kvt_wait_ticket(cache, ticket, 0, &result) == KVT_OK;
                    }));
        return result;
    }
};

void fill_server(const Server &server, unsigned traits) {
    Replica first(server, traits);
    first.store();
    first.settle();
}

void evict(const Server &server, unsigned shard, unsigned group, uint32_t block) {
    char names[96];
    kvt_key key = key_of(block);
    (void)snprintf(names, sizeof names, "kvtier:*:%u:%u:*:%016" PRIx64 "%016" PRIx64, shard, group,
                   key.hi, key.lo);
    EXPECT_EQ(server.say({"DEL", server.say({"KEYS", names})}), "1");
}

TEST(FieldFault, WhatTheServerEvictsOfOneRankShortensTheHitOfAll) {
    NEED_SERVER();
    Server server;
    fill_server(server, Replica::HOST);
    EXPECT_EQ(server.block_names().size(), Replica::RANKS * Replica::BLOCKS);
    evict(server, 1, 0, 9);
    for (unsigned traits : {0U, unsigned{Replica::HOST}}) {
        Replica second(server, traits);
        EXPECT_EQ(second.look_up(), 9U);
        EXPECT_EQ(second.load(), 9U);
        second.settle();
    }
}

TEST(FieldFault, AValueThatVanishesAfterItsLookupIsAShorterHitOnceAndIsStoredAgain) {
    NEED_SERVER();
    Server server;
    fill_server(server, 0);
    Replica second(server, 0);
    EXPECT_EQ(second.look_up(), Replica::BLOCKS);
    evict(server, 1, 0, 5);
    EXPECT_EQ(second.load(), 5U);
    EXPECT_EQ(second.look_up(), 5U);
    second.store();
    second.settle();
    EXPECT_EQ(Replica(server, 0).look_up(), Replica::BLOCKS);
}

TEST(FieldFault, ARemoteHitEndsWhereTheMambaStateSurvives) {
    NEED_SERVER();
    Server server;
    fill_server(server, Replica::MAMBA | Replica::HOST);
    evict(server, 0, 0, 10);
    evict(server, 0, 1, 9);
    evict(server, 1, 1, 8);
    for (unsigned host : {0U, unsigned{Replica::HOST}}) {
        Replica second(server, Replica::MAMBA | host);
        EXPECT_EQ(second.look_up(), 8U);
        EXPECT_EQ(second.load(), 8U);
        second.settle();
    }
}

TEST(FieldFault, MlaBlocksAreOnTheServerOnceAndReachEveryRank) {
    NEED_SERVER();
    for (unsigned host : {0U, unsigned{Replica::HOST}}) {
        Server server;
        fill_server(server, Replica::MLA | host);
        EXPECT_EQ(server.block_names().size(), Replica::BLOCKS);
        EXPECT_EQ(server.count("cmdstat_set:calls="), Replica::BLOCKS + 1) << "and the generation";
        Replica second(server, Replica::MLA | host);
        EXPECT_EQ(second.look_up(), Replica::BLOCKS);
        EXPECT_EQ(second.load(), Replica::BLOCKS);
    }
}

TEST(FieldFault, AResetWithWritesInFlightBringsNoOldBlockBackFromTheServer) {
    NEED_SERVER();
    Server server;
    fill_server(server, Replica::HOST);
    Replica first(server, Replica::HOST), stale(server, Replica::HOST);
    ASSERT_EQ(first.look_up() + stale.look_up(), 2 * Replica::BLOCKS);
    first.reset(nullptr);
    EXPECT_EQ(first.look_up() + Replica(server, 0).look_up(), 0U);
    EXPECT_EQ(server.block_names().size(), Replica::RANKS * Replica::BLOCKS) << "only out of reach";

    for (int round = 0; round < 3; round++) {
        first.store();
        first.reset(nullptr);
        first.settle();
        EXPECT_EQ(first.look_up() + Replica(server, 0).look_up(), 0U);
    }

    kvt_key weights = key_of(7);
    first.reset(&weights);
    stale.reset(&weights);
    EXPECT_EQ(stale.look_up(), 0U);
    first.store();
    first.settle();
    EXPECT_EQ(stale.look_up(), Replica::BLOCKS) << "replicas with the same weights share again";
    EXPECT_EQ(Replica(server, 0).look_up(), Replica::BLOCKS);
}

} // namespace

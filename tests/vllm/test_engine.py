"""Tests that each start a real vLLM of their own."""

import random

from engine import answer, distance, sampling, started
from support import damage, prompt, ssd, storm_has_met_all


def test_mla_is_served_from_host_and_ssd(model, tmp_path):
    """The CPU back end has no prefix cache for MLA. The reference is a request that decodes the
    same token from the KV that it computed itself."""
    settings = {"host": "256tok", "policy": "lru", **ssd(tmp_path)}
    with started(model("mla"), settings, dtype="bfloat16", block_size=16) as engine:
        (tokens, logprobs), _ = engine.generate(prompt(1, 192), 4)
        resumed, expected = prompt(1, 192) + tokens[:1], ((tokens[1:], logprobs[1:]), 192)
        engine.forget()
        assert engine.generate(resumed, 3) == expected
        engine.generate(prompt(2, 300), 1)
        engine.forget()
        assert engine.generate(resumed, 3) == expected
        assert engine.cache.stats().hit_tokens == (0, 192, 192, 0)


def test_rejected_draft_tokens_are_never_stored(model):
    drafts = {"method": "ngram", "num_speculative_tokens": 4, "prompt_lookup_min": 1}
    with started(model(), {"host": "8MiB"}, speculative_config=drafts) as engine:
        proposed, schedule = [], engine.scheduler.schedule

        def watching(*arguments):
            output = schedule(*arguments)
            proposed.extend(output.scheduled_spec_decode_tokens.values())
            return output

        engine.scheduler.schedule = watching
        (generated, _), _ = engine.generate(prompt(1, 400), 120)
        assert sum(map(len, proposed)) > len(generated)  # so some were rejected
        next_turn = prompt(1, 400) + generated
        own = engine.generate(next_turn)
        engine.forget()
        assert engine.generate(next_turn) == own
        assert engine.cache.stats().hit_tokens == (512, 512, 0, 0)


def test_a_storm_of_aborts_preemptions_and_failed_loads(model, tmp_path):
    prompts = [prompt(seed // 2, 130 + 100 * (seed % 2)) for seed in range(12)]
    settings = {"host": "400tok", **ssd(tmp_path, "4ktok")}
    with started(model(), settings, num_gpu_blocks_override=24, max_model_len=512) as engine:
        expected = []
        for tokens in prompts:  # computed alone, from nothing
            assert engine.llm.reset_prefix_cache(reset_connector=True)
            result, cached = engine.generate(tokens, 60)
            assert cached == 0
            expected.append(result)

        generator, core = random.Random(1), engine.llm.llm_engine
        live, requests, added, checked = {}, set(), 0, 0

        def goes_on():
            return added < 80 or not storm_has_met_all(engine.cache, requests)

        while live or goes_on():
            assert added < 400, engine.cache.stats()
            if len(live) < 6 and goes_on():
                index, added = generator.randrange(len(prompts)), added + 1
                own_id = core.add_request(
                    str(added), {"prompt_token_ids": prompts[index]}, sampling(60)
                )
                live[str(added)] = index, own_id
                requests.add(engine.scheduler.requests[own_id])
            elif live and generator.random() < 0.02:
                core.abort_request([live.pop(generator.choice(list(live)))[1]], internal=True)
            if generator.random() < 0.1:
                damage(tmp_path, generator.randrange(2 << 20), 1)
            for output in core.step():
                if output.finished:
                    index, _ = live.pop(output.request_id)
                    assert distance(answer(output), expected[index]) < 1e-3  # batches differ
                    checked += 1
        engine.settle()
        assert 40 < checked < added

"""The binding of the page store. Its behaviour is tested in C, in tests/remote."""

import numpy as np
import pytest

from kvtier import Config, Error, Pages, Status, Tier, keys_from_tokens

KEYS = keys_from_tokens(bytes(16), range(3), 1)


def halves(pages):
    return [(half.ctypes.data, half.nbytes) for page in pages for half in np.split(page, 2)]


@pytest.fixture
def config(tmp_path):
    return Config(block_bytes=1000, ssd_blocks=2, ssd_dirs=tmp_path)


def test_a_reader_gets_what_the_writer_put(config):
    source = np.random.default_rng(1).integers(0, 256, (3, 1000), dtype=np.uint8)
    target = np.zeros_like(source)
    with Pages(config) as writer, Pages(config, reader=True) as reader:
        assert writer.wait_put(KEYS, halves(source)) == [True, True, False]
        assert reader.wait_find(KEYS) == reader.wait_get(KEYS, halves(target)) == [1, 1, 0]
        assert np.array_equal(source[:2], target[:2])
        assert (writer.stats().used_pages, writer.stats().written_pages[Tier.SSD]) == (2, 2)
        assert reader.stats().read_pages[Tier.SSD] == 2
        writer.wait_reset()
        assert writer.wait_find(KEYS) == [False] * 3
        writer.wait_put(KEYS, halves(source))
        writer.wait_reset(KEYS[:16])
        assert writer.wait_find(KEYS) == [False] * 3
        assert writer.wait_get(b"", []) == []
    with pytest.raises(Error) as refusal:
        writer.wait_find(KEYS)
    assert refusal.value.status == Status.STALE


def test_bad_spans_are_named(config):
    memory = np.zeros((3, 1000), dtype=np.uint8)
    spans = halves(memory)
    with Pages(config) as pages:
        for bad, cause in [
            (spans[:5], "do not divide among 3 pages"),
            (spans[:3], "do not add up to 1000 bytes"),
            ([], "do not add up|are NULL"),
            ([(0, 1000)] * 3, "at NULL"),
            ([(-1, 1000)] * 3, "pairs of an address and a size"),
        ]:
            with pytest.raises(Error, match=cause):
                pages.wait_get(KEYS, bad)

"""What a page depends on beyond SGLang's hash of its tokens, read from the running server.

It goes into each key and not into the store's name, so that the pages of other weights are
evicted like any others and leave no files behind.
"""

import hashlib
import logging
import uuid
from collections.abc import Sequence
from typing import Any

import sglang
from sglang.srt.runtime_context import get_context, get_parallel

from kvtier import KEY_BYTES, namespace
from kvtier._weights import weights_digest

# A host pool shows every 8-bit format as uint8, so kv_cache_dtype is among them.
_MODEL_ARGUMENTS = (
    "dtype",
    "json_model_override_args",
    "kv_cache_dtype",
    "quantization",
    "quantization_param_path",
)


def _argument(section: str, name: str) -> Any:
    """A server argument as it is now; None outside a server."""
    context = get_context()
    if not context.is_config_namespace_published(section):
        return None
    return getattr(context.config_bag(section), name)


def replica_of(storage_config: Any) -> int:
    """The data-parallel replica. The storage config tells it only under DP attention."""
    if storage_config.dp_rank or (_argument("parallel", "dp_size") or 1) == 1:
        return int(storage_config.dp_rank)
    return int(get_parallel().dp_rank or 0)


def _digest_or_random(path: str, revision: str | None) -> str:
    digest = weights_digest(path, revision)
    if digest is None:
        logging.getLogger("kvtier").warning(
            "kvtier cannot tell which weights %s has, so no other process will find its pages. "
            'Name their version in the "weights" setting.',
            path,
        )
    return digest or uuid.uuid4().hex


class Identity:
    def __init__(self, weights: str) -> None:
        self._first_path = _argument("model", "model_path")
        checkpoints = [
            (self._first_path, _argument("model", "revision")),
            (
                _argument("spec", "speculative_draft_model_path"),
                _argument("spec", "speculative_draft_model_revision"),
            ),
        ]
        digests = [weights or _digest_or_random(*each) for each in checkpoints if each[0]]
        self._space = namespace(
            model=repr([_argument("model", name) for name in _MODEL_ARGUMENTS]),
            weights=repr([weights, digests, _argument("model", "load_format") == "dummy"]),
            other=sglang.__version__,  # a release may pack the same tensor differently
        )
        # SGLang's hash covers an adapter's id, which for those of the start is only name and path.
        for adapter in _argument("lora", "lora_paths") or ():
            digest = weights or _digest_or_random(adapter.lora_path, None)
            self._space = namespace(self._space, adapter=digest)

    def keys(self, hashes: Sequence[str]) -> bytes:
        """The store's keys for SGLang's, under the weights that the server has now."""
        path = _argument("model", "model_path")
        # The first path is left out, since replicas may mount one checkpoint in different places.
        update = [path != self._first_path and path, _argument("serving", "weight_version")]
        space = namespace(self._space, weights=repr(update))
        return b"".join(
            hashlib.sha256(space + text.encode()).digest()[:KEY_BYTES] for text in hashes
        )

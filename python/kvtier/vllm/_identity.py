"""What a block's bytes depend on beyond vLLM's hash of it: the weights and how they are run."""

import json
import re
import uuid
from typing import Any

import vllm

from kvtier import namespace
from kvtier._weights import weights_digest
from kvtier.vllm._log import logger
from kvtier.vllm._settings import Settings

# Where a config came from, which changes no result.
_PROVENANCE = ("_name_or_path", "_commit_hash", "transformers_version")


def model_space(vllm_config: Any, settings: Settings) -> bytes:
    """The namespace, but for the layout of the tensors."""
    models = [vllm_config.model_config]
    speculative = vllm_config.speculative_config
    if speculative and speculative.draft_model_config not in (None, models[0]):
        models.append(speculative.draft_model_config)
    if settings.weights or not settings.persistent:
        weights = [settings.weights, *(model.model for model in models)]
    else:
        weights = [_weights_or_random(model, vllm_config.load_config) for model in models]
    cache, parallel = vllm_config.cache_config, vllm_config.parallel_config
    return namespace(
        model=_text([_architecture(model) for model in models]),
        weights=_text([weights, vllm_config.load_config.load_format == "dummy"]),
        dtype=_text([cache.cache_dtype, cache.mamba_cache_dtype, cache.mamba_ssm_cache_dtype]),
        parallelism=_text(
            [
                parallel.tensor_parallel_size,
                parallel.pipeline_parallel_size,
                parallel.decode_context_parallel_size,
                parallel.cp_kv_cache_interleave_size,
            ]
        ),
        # A release may pack the same tensor differently.
        other=vllm.__version__,
    )


def _weights_or_random(model: Any, load_config: Any) -> str:
    # With model_weights, `model` is a copy of the config alone and the weights are streamed.
    digest = weights_digest(model.model_weights or model.model, model.revision)
    if digest is None:
        logger.warning(
            "kvtier cannot tell which weights %s has (load format %s), so no other process will "
            'find its blocks. Name their version in the "weights" setting.',
            model.model,
            load_config.load_format,
        )
    return digest or uuid.uuid4().hex


def _architecture(model: Any) -> list[Any]:
    config = _without_provenance(model.hf_config.to_dict())
    multimodal = model.multimodal_config
    return [
        config,
        model.dtype,
        model.quantization,
        model.get_sliding_window(),
        multimodal and multimodal.mm_processor_kwargs,
        # These kinds of rotary embedding choose their factors by the longest length.
        re.search('"(longrope|dynamic)"', _text(config)) and model.max_model_len,
    ]


def _without_provenance(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return {str(k): _without_provenance(v) for k, v in value.items() if k not in _PROVENANCE}


def _text(value: Any) -> str:
    """The same text in every process; a set's order would follow PYTHONHASHSEED."""

    def plain(other: Any) -> Any:
        return sorted(map(str, other)) if isinstance(other, set | frozenset) else str(other)

    return json.dumps(value, sort_keys=True, default=plain)

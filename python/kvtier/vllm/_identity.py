"""What a block's bytes depend on beyond vLLM's hash of it: the weights and how they are run."""

import contextlib
import hashlib
import json
import os
import re
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import huggingface_hub
import vllm
import vllm.envs

from kvtier import namespace
from kvtier.vllm._log import logger
from kvtier.vllm._settings import Settings

_WEIGHT_SUFFIXES = (".safetensors", ".bin", ".gguf", ".pt", ".pth", ".tensors")
_REMEMBER_BYTES = 1 << 24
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


def weights_digest(name: str, revision: str | None = None) -> str | None:
    """Names the content of a checkpoint or an adapter; None if it is not on this machine."""
    path = Path(name).expanduser()
    if not path.exists():
        with contextlib.suppress(ValueError):  # not the name of a repository
            commit = getattr(revision, "resolved", revision)
            found = huggingface_hub.try_to_load_from_cache(name, "config.json", revision=commit)
            if isinstance(found, str):
                return f"{name}@{Path(found).parent.name}"
        return None
    files = [path] if path.is_file() else sorted(filter(_holds_weights, path.iterdir()))
    with ThreadPoolExecutor(min(16, os.cpu_count() or 1)) as pool:
        return " ".join(pool.map(_file_digest, files)) or None


def _holds_weights(file: Path) -> bool:
    return file.is_file() and (
        file.suffix in _WEIGHT_SUFFIXES or file.name == "adapter_config.json"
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


def _file_digest(file: Path) -> str:
    """The file's SHA-256. A large one is read once, and remembered until it changes."""
    file = file.resolve()
    if file.parent.name == "blobs" and re.fullmatch("[0-9a-f]{64}", file.name):
        return file.name  # the hub's cache names a file by it
    stat = file.stat()
    if stat.st_size < _REMEMBER_BYTES:
        return _sha256(file)
    stamp = _text([file, stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns])
    memo = Path(vllm.envs.VLLM_CACHE_ROOT, "kvtier", hashlib.sha256(stamp.encode()).hexdigest())
    with contextlib.suppress(OSError):
        if len(known := memo.read_text()) == 64:
            return known
    logger.info("kvtier is hashing %s, once", file)
    digest = _sha256(file)
    with contextlib.suppress(OSError):  # a read-only home only costs time
        memo.parent.mkdir(parents=True, exist_ok=True)
        memo.write_text(digest)
    return digest


def _sha256(file: Path) -> str:
    digest = hashlib.sha256()
    with file.open("rb") as source:
        while chunk := source.read(1 << 22):
            digest.update(chunk)
    return digest.hexdigest()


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

"""Tiny models with seeded random weights at normal scale.

vLLM's own dummy weights are so small that the output hardly depends on the KV cache, and a
broken connector would pass.
"""

from pathlib import Path

import tokenizers
import torch
import transformers

VOCABULARY = 512
COMMON = {
    "vocab_size": VOCABULARY,
    "hidden_size": 128,
    "intermediate_size": 256,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "head_dim": 32,
    "max_position_embeddings": 8192,
    "tie_word_embeddings": False,
    "bos_token_id": 1,
    "eos_token_id": 2,
    "pad_token_id": 0,
}
MODELS = {
    "llama": ("llama", {}),
    "window": (
        "gemma3_text",
        {"sliding_window": 64, "layer_types": ["sliding_attention", "full_attention"]},
    ),
    "mamba": (
        "granitemoehybrid",
        {
            "layer_types": ["mamba", "attention"],
            "num_local_experts": 0,
            "shared_intermediate_size": 256,
            "position_embedding_type": "rope",
            "attention_multiplier": 32**-0.5,
            "mamba_n_heads": 8,
            "mamba_d_head": 32,
            "mamba_d_state": 16,
        },
    ),
    "mla": (
        "deepseek_v2",
        {
            "num_key_value_heads": 4,
            "first_k_dense_replace": 2,
            "kv_lora_rank": 512,
            "q_lora_rank": None,
            "qk_rope_head_dim": 64,
            "qk_nope_head_dim": 128,
            "v_head_dim": 128,
            "num_experts_per_tok": 2,
        },
    ),
    # Large enough for the forward pass, and not the engine's bookkeeping, to set the pace.
    "bench": (
        "llama",
        {
            "hidden_size": 256,
            "intermediate_size": 896,
            "num_hidden_layers": 4,
            "head_dim": 64,
        },
    ),
}


def make_model(name: str, directory: Path, seed: int = 0) -> Path:
    model_type, changes = MODELS[name]
    config = transformers.AutoConfig.for_model(model_type, **(COMMON | changes))
    torch.manual_seed(seed)
    model = transformers.AutoModelForCausalLM.from_config(config)
    for weight_name, weight in model.named_parameters():
        if weight_name.endswith("A_log"):  # or a Mamba layer forgets its state within a few tokens
            torch.nn.init.constant_(weight, -5)
        elif weight.dim() > 1:
            torch.nn.init.normal_(weight, std=weight.shape[-1] ** -0.5)
    model.save_pretrained(directory)
    words = tokenizers.models.WordLevel({f"t{token}": token for token in range(VOCABULARY)}, "t0")
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizers.Tokenizer(words))
    tokenizer.save_pretrained(directory)
    return directory

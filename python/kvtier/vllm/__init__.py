"""The vLLM connector. Give `vllm serve` this as --kv-transfer-config:

{"kv_connector": "KVTierConnector", "kv_connector_module_path": "kvtier.vllm",
 "kv_role": "kv_both", "kv_load_failure_policy": "recompute",
 "kv_connector_extra_config": {"host": "64GiB", "ssd": "1TB", "ssd_dir": "/mnt/nvme/kv"}}
"""

from kvtier.vllm._connector import KVTierConnector

__all__ = ["KVTierConnector"]

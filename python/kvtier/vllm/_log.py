"""vLLM gives a handler and a level only to its own logger, so ours borrows them."""

import logging

logger = logging.getLogger("kvtier")
logger.parent = logging.getLogger("vllm")

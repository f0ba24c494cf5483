"""vLLM's CPU worker, fit for a pipeline in eager mode."""

from vllm.v1.worker.cpu_worker import CPUWorker


class Worker(CPUWorker):
    def determine_available_memory(self) -> int:
        # Only the warm-up makes a later stage's input buffers, and eager mode skips it.
        self.model_runner._dummy_run(1, is_profile=True)
        return super().determine_available_memory()

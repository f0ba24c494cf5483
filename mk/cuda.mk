.PHONY: test-cuda

test-cuda: build-asan build-tsan ## the CUDA module and NCCL on stand-ins, under ASan and TSan
	$(CTEST) --test-dir build-asan -L cuda $(CTEST_FLAGS)
	$(CTEST) --test-dir build-tsan -L cuda $(CTEST_FLAGS)

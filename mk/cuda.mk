.PHONY: test-cuda

# $(call test_cuda_in,TREE,SANITIZERS)
define test_cuda_in
@$(call configure,$(1),$(call sanitized,$(2)))
@$(call compile,$(1)) --target cuda_tests
$(CTEST) --test-dir $(1) -L cuda $(CTEST_FLAGS)
endef

test-cuda: ## the CUDA module and NCCL on stand-ins, under ASan and TSan
	@$(PACKAGES) test
	$(call test_cuda_in,build-asan,$(ASAN))
	$(call test_cuda_in,build-tsan,thread)

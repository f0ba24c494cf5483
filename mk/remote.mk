# The remote tier, on Debian's redis-server on loopback.
.PHONY: test-remote bench-remote

test-remote: ## the remote tier on a real server, alone and as a cluster of three
	@$(PACKAGES) test redis-server:redis-server
	@$(call configure,build,-DKVTIER_TESTS=ON -DKVTIER_REMOTE=ON)
	@$(call compile,build) --target remote_test remote_end_to_end_test
	cd build/tests/remote && ./remote_test --gtest_brief=1 && ./remote_end_to_end_test

BENCHMARKS += bench-remote

bench-remote: all
	@$(PACKAGES) redis-server:redis-server
	tests/remote/with-server build/kvtier bench remote --remote

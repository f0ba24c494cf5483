kvtier_test(ssd_test store_test.cc disk_test.cc cache_test.cc sweep_test.cc
            harness.cc client.cc disk_hooks.c
            WRAP preadv pwritev fdatasync fallocate ftruncate io_uring_queue_init io_uring_submit)
target_include_directories(ssd_test SYSTEM PRIVATE ${XXHASH_INCLUDE_DIR})
target_compile_definitions(ssd_test PRIVATE FORMAT1_DIR="${CMAKE_CURRENT_SOURCE_DIR}/format1")
# One translation unit, because most of a test file's compile time goes to GoogleTest's headers.

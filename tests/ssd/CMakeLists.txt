kvtier_test(ssd_test store_test.cc disk_test.cc cache_test.cc sweep_test.cc
            harness.cc client.cc disk_hooks.c
            WRAP preadv pwritev fdatasync fallocate ftruncate io_uring_queue_init io_uring_submit)
target_include_directories(ssd_test SYSTEM PRIVATE ${XXHASH_INCLUDE_DIR})
target_compile_definitions(ssd_test PRIVATE FORMAT1_DIR="${CMAKE_CURRENT_SOURCE_DIR}/format1")
# One translation unit, because most of a test file's compile time goes to GoogleTest's headers.
set_target_properties(ssd_test PROPERTIES UNITY_BUILD ON)

find_program(PYTHON3 python3 REQUIRED)
set(rounds ${PYTHON3} ${CMAKE_CURRENT_SOURCE_DIR}/rounds.py $<TARGET_FILE:kvtier_command>)
add_test(NAME SsdRounds.AKilledReplayLeavesAWholeStore COMMAND ${rounds} kill)
add_test(NAME SsdRounds.ADamagedStoreGivesNoWrongBlock COMMAND ${rounds} damage)
add_test(NAME SsdBench.RunsAndLeavesNothingBehind
         COMMAND sh -c "\"$0\" bench ssd --device cpu --size 16MiB --runs 1 --ssd-dir bench && rmdir bench"
                 $<TARGET_FILE:kvtier_command>)

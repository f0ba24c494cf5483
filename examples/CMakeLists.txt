# A project of its own, against an installed kvtier:
#   cmake -S examples -B build-examples -DCMAKE_PREFIX_PATH=PREFIX && cmake --build build-examples
cmake_minimum_required(VERSION 3.22)
project(kvtier_examples LANGUAGES C)
find_package(kvtier REQUIRED)

add_executable(engine_loop engine_loop.c)
target_link_libraries(engine_loop PRIVATE kvtier::kvtier)

add_executable(engine_loop_static engine_loop.c)
target_link_libraries(engine_loop_static PRIVATE kvtier::kvtier_static)

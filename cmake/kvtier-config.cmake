# find_package(kvtier) gives kvtier::kvtier (shared) and kvtier::kvtier_static.
include(CMakeFindDependencyMacro)
find_dependency(Threads)
include(${CMAKE_CURRENT_LIST_DIR}/kvtier-targets.cmake)

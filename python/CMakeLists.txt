# The wheel: the library, the CUDA module if there is one, and the command, side by side in
# kvtier/lib with the shared libraries that they need.
cmake_minimum_required(VERSION 3.22)
project(kvtier_wheel LANGUAGES C)

set(KVTIER_TESTS OFF CACHE BOOL "" FORCE)
set(CMAKE_INSTALL_RPATH "$ORIGIN")
# Unlike RUNPATH, RPATH also serves what the bundled libraries need in turn.
add_link_options(LINKER:--disable-new-dtags)
add_subdirectory(.. kvtier)

find_package(Python REQUIRED COMPONENTS Interpreter)
file(GLOB_RECURSE headers CONFIGURE_DEPENDS ../include/*.h)
add_custom_command(
  OUTPUT _ffi.py
  COMMAND Python::Interpreter ${PROJECT_SOURCE_DIR}/generate_ffi.py ${CMAKE_C_COMPILER}
          ${PROJECT_SOURCE_DIR}/../include _ffi.py
  DEPENDS generate_ffi.py ${headers})
add_custom_target(ffi ALL DEPENDS _ffi.py)
install(FILES ${PROJECT_BINARY_DIR}/_ffi.py DESTINATION kvtier COMPONENT wheel)

# A wheel cannot hold symbolic links, so the library's one file is named by its soname.
get_target_property(abi kvtier SOVERSION)
set_target_properties(kvtier PROPERTIES VERSION ${abi})
install(TARGETS kvtier kvtier_command
        LIBRARY DESTINATION kvtier/lib COMPONENT wheel NAMELINK_SKIP
        RUNTIME DESTINATION kvtier/lib COMPONENT wheel)
if(TARGET kvtier_cuda)
  install(TARGETS kvtier_cuda LIBRARY DESTINATION kvtier/lib COMPONENT wheel)
endif()
install(CODE [[
  file(GET_RUNTIME_DEPENDENCIES EXECUTABLES $<TARGET_FILE:kvtier_command>
       RESOLVED_DEPENDENCIES_VAR needed LIBRARIES $<TARGET_FILE:kvtier>
       PRE_EXCLUDE_REGEXES "^ld-" "^lib(c|m|dl|rt|pthread|gcc_s|z|kvtier)\\.so")
  set(lib "${CMAKE_INSTALL_PREFIX}/kvtier/lib")
  foreach(library IN LISTS needed)
    cmake_path(GET library FILENAME soname)
    file(COPY_FILE "${library}" "${lib}/${soname}")
  endforeach()
]] COMPONENT wheel)

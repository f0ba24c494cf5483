# cmake --install: the runtime component is all that running needs; development adds the rest.
include(CMakePackageConfigHelpers)
set(package_dir ${CMAKE_INSTALL_LIBDIR}/cmake/kvtier)

install(TARGETS kvtier kvtier_static EXPORT kvtier
        LIBRARY COMPONENT runtime NAMELINK_COMPONENT development
        ARCHIVE COMPONENT development)
install(DIRECTORY ${PROJECT_SOURCE_DIR}/include/ TYPE INCLUDE COMPONENT development)

# libkvtier looks for the module beside itself.
if(TARGET kvtier_cuda)
  install(TARGETS kvtier_cuda LIBRARY DESTINATION ${CMAKE_INSTALL_LIBDIR} COMPONENT runtime)
endif()

file(RELATIVE_PATH bin_to_lib ${CMAKE_INSTALL_FULL_BINDIR} ${CMAKE_INSTALL_FULL_LIBDIR})
set_target_properties(kvtier_command PROPERTIES INSTALL_RPATH "$ORIGIN/${bin_to_lib}")
install(TARGETS kvtier_command RUNTIME COMPONENT runtime)

install(EXPORT kvtier NAMESPACE kvtier:: FILE kvtier-targets.cmake DESTINATION ${package_dir}
        COMPONENT development)
write_basic_package_version_file(kvtier-config-version.cmake COMPATIBILITY SameMajorVersion)
install(FILES ${CMAKE_CURRENT_LIST_DIR}/kvtier-config.cmake
              ${PROJECT_BINARY_DIR}/kvtier-config-version.cmake
        DESTINATION ${package_dir} COMPONENT development)

# Paths relative to the file itself stay right under cmake --install --prefix, and after a move.
file(RELATIVE_PATH pc_to_include ${CMAKE_INSTALL_FULL_LIBDIR}/pkgconfig
     ${CMAKE_INSTALL_FULL_INCLUDEDIR})
set(pc_private_libs "-luring -ldl -lm -pthread")
if(KVTIER_HAVE_HIREDIS)
  string(PREPEND pc_private_libs "-lhiredis ")
endif()
configure_file(${CMAKE_CURRENT_LIST_DIR}/kvtier.pc.in kvtier.pc @ONLY)
install(FILES ${PROJECT_BINARY_DIR}/kvtier.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig
        COMPONENT development)

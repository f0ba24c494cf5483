kvtier_test(pages_test pages_test.cc)

if(KVTIER_HAVE_HIREDIS)
  kvtier_test(remote_test remote_test.cc LIBRARIES ${HIREDIS_LIBRARY} WRAP getaddrinfo)
  target_include_directories(remote_test SYSTEM PRIVATE ${HIREDIS_INCLUDE_DIR})
else()
  message(WARNING "The remote tier's tests are skipped: this build has no hiredis")
endif()

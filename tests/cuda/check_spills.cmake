# Reads what ptxas said of each architecture when it compiled the module's kernel.
file(READ ${LOG} said)
foreach(architecture ${ARCHITECTURES})
  set(clean "0 bytes stack frame, 0 bytes spill stores, 0 bytes spill loads")
  if(NOT said MATCHES "for 'sm_${architecture}'\n[^\n]*\n *${clean}\n[^\n]*Used ([0-9]+) registers")
    message(FATAL_ERROR "The kernel uses local memory on sm_${architecture}:\n${said}")
  endif()
  message(STATUS "sm_${architecture}: ${CMAKE_MATCH_1} registers, none spilled")
endforeach()

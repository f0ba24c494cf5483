# libkvtier_cuda.so, which libkvtier loads at run time. Only the kernel goes through nvcc.
option(KVTIER_NCCL "Build NCCL support into the CUDA module if nccl.h is found" ON)
set(KVTIER_CUDA_ARCHITECTURES "80;90;100;120" CACHE STRING
    "GPU architectures of the copy kernel; those that nvcc does not know are left out")

if(NOT KVTIER_CUDA)
  return()
endif()
find_package(CUDAToolkit 12 QUIET)
if(NOT CUDAToolkit_FOUND OR NOT CUDAToolkit_NVCC_EXECUTABLE)
  message(STATUS "No CUDA module: nvcc 12 or later was not found")
  return()
endif()

execute_process(COMMAND ${CUDAToolkit_NVCC_EXECUTABLE} --list-gpu-code OUTPUT_VARIABLE known)
set(architectures "")
foreach(architecture ${KVTIER_CUDA_ARCHITECTURES})
  if(known MATCHES "sm_${architecture}\n")
    list(APPEND architectures ${architecture})
  endif()
endforeach()
if(NOT architectures)
  message(FATAL_ERROR "nvcc knows none of KVTIER_CUDA_ARCHITECTURES=${KVTIER_CUDA_ARCHITECTURES}")
endif()

# The two host flags keep libstdc++ out. PTX of the last architecture serves newer GPUs.
set(nvcc ${CUDAToolkit_NVCC_EXECUTABLE} -std=c++17 -O3
         -Xcompiler=-fPIC,-fno-exceptions,-fno-threadsafe-statics)
if(CMAKE_CUDA_HOST_COMPILER)
  list(APPEND nvcc -ccbin=${CMAKE_CUDA_HOST_COMPILER})
endif()
if(KVTIER_WERROR)
  list(APPEND nvcc -Werror=all-warnings)
endif()

# nvcc refuses host compilers that are newer than itself, which must not stop the rest of the build.
if(NOT KVTIER_NVCC_WORKS)
  execute_process(COMMAND ${nvcc} -E ${CMAKE_CURRENT_SOURCE_DIR}/kernel.cu
                  RESULT_VARIABLE failed OUTPUT_QUIET ERROR_VARIABLE complaint)
  if(failed)
    message(WARNING "No CUDA module: nvcc does not work; try -DCMAKE_CUDA_HOST_COMPILER=g++-N\n"
                    "${complaint}")
    return()
  endif()
  set(KVTIER_NVCC_WORKS ON CACHE INTERNAL "")
endif()

foreach(architecture ${architectures})
  list(APPEND nvcc -gencode=arch=compute_${architecture},code=sm_${architecture})
endforeach()
list(GET architectures -1 last)
list(APPEND nvcc -gencode=arch=compute_${last},code=compute_${last})
list(APPEND nvcc -c ${CMAKE_CURRENT_SOURCE_DIR}/kernel.cu -o kernel.o)
# A test reads the use of registers in the log. After a failure, the second run shows the errors.
add_custom_command(OUTPUT kernel.o kernel.log
                   COMMAND ${nvcc} -Xptxas=-v > kernel.log 2>&1 || ${nvcc}
                   DEPENDS kernel.cu kernel.h kernel_body.h VERBATIM)

find_package(Threads REQUIRED)
set(base ${PROJECT_SOURCE_DIR}/src/base)
add_library(kvtier_cuda MODULE context.c device.c errors.c lanes.c memory.c paths.c ranges.c
                               ${CMAKE_CURRENT_BINARY_DIR}/kernel.o ${base}/error.c ${base}/thread.c)
target_include_directories(kvtier_cuda PRIVATE ${PROJECT_SOURCE_DIR}/include
                                               ${PROJECT_SOURCE_DIR}/src)
target_compile_definitions(kvtier_cuda PRIVATE KVI_VERSION="${PROJECT_VERSION}")
# The shared runtime, whose versioned symbols bind the right form of each call.
target_link_libraries(kvtier_cuda PRIVATE CUDA::cudart Threads::Threads ${CMAKE_DL_LIBS})
set(exports ${CMAKE_CURRENT_SOURCE_DIR}/module.map)
target_link_options(kvtier_cuda PRIVATE LINKER:--version-script=${exports}
                                        LINKER:--enable-new-dtags)
set_target_properties(kvtier_cuda PROPERTIES LINK_DEPENDS ${exports} INSTALL_RPATH_USE_LINK_PATH ON
                                             ARCHITECTURES "${architectures}")

# Only the header is needed: the calls go to the NCCL that the engine has loaded.
set(nccl "without NCCL")
if(KVTIER_NCCL)
  find_path(NCCL_INCLUDE_DIR nccl.h HINTS ${CUDAToolkit_INCLUDE_DIRS})
endif()
if(KVTIER_NCCL AND NCCL_INCLUDE_DIR)
  set(nccl "with NCCL")
  target_sources(kvtier_cuda PRIVATE link.c)
  target_compile_definitions(kvtier_cuda PRIVATE KVI_HAVE_NCCL)
  target_include_directories(kvtier_cuda SYSTEM PRIVATE ${NCCL_INCLUDE_DIR})
endif()
message(STATUS "CUDA module: CUDA ${CUDAToolkit_VERSION}, architectures ${architectures}, ${nccl}")

cmake_minimum_required(VERSION 3.18)
project(fetpf_simplex LANGUAGES CXX)

find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "import jaxlib; print(jaxlib.__path__[0])"
  OUTPUT_VARIABLE JAXLIB OUTPUT_STRIP_TRAILING_WHITESPACE)
file(TO_CMAKE_PATH "${JAXLIB}" JAXLIB)

add_library(simplex MODULE handler.cc simplex.cc start.cc dual.cc first_tree.cc clusters.cc)
target_include_directories(simplex SYSTEM PRIVATE "${JAXLIB}/include")
target_compile_features(simplex PRIVATE cxx_std_17)
set_target_properties(simplex PROPERTIES PREFIX "lib" CXX_VISIBILITY_PRESET hidden)
if(MSVC)
  # The C++ runtime is linked in, since ctypes would not find it on the PATH.
  set_target_properties(simplex PROPERTIES MSVC_RUNTIME_LIBRARY MultiThreaded)
  target_compile_options(simplex PRIVATE /permissive- /fp:precise)
  target_compile_definitions(simplex PRIVATE NOMINMAX)
else()
  # Without fused multiply-adds, every instruction set gives the same plan.
  target_compile_options(simplex PRIVATE -ffp-contract=off -Wno-psabi)
  include(CheckCXXCompilerFlag)
  check_cxx_compiler_flag(-fopenmp-simd HAS_OPENMP_SIMD)
  if(HAS_OPENMP_SIMD)
    target_compile_options(simplex PRIVATE -fopenmp-simd)
  endif()
endif()
install(TARGETS simplex DESTINATION fetpf_jax/transport/exact)

# The CUDA kernel is built where there is an nvcc: on the PATH, in CUDA_HOME, or among the packages
# that JAX's CUDA extra installs. -DNVCC=PATH names another, and -DNVCC=OFF leaves the kernel out.
if(CMAKE_SYSTEM_NAME STREQUAL "Linux")
  find_program(NVCC nvcc HINTS ENV CUDA_HOME PATH_SUFFIXES bin
    PATHS /usr/local/cuda "${Python_SITELIB}/nvidia/cu13" "${Python_SITEARCH}/nvidia/cu13")
endif()
if(NVCC)
  # It is compiled here, and not as a target, so that a failure does not cost the CPU's kernel too.
  # Without fused multiply-adds, a GPU rounds as the tests do on the CPU. For a card after
  # Hopper, the driver compiles the portable code.
  get_filename_component(NVCC_FOLDER "${NVCC}" DIRECTORY)
  set(CUDA_LIBRARY "${CMAKE_BINARY_DIR}/libsimplex_cuda.so")
  execute_process(
    COMMAND "${NVCC}" -shared -std=c++17 -O3 --fmad=false --threads=0
      -arch=compute_75 -code=sm_75,sm_80,sm_90,compute_75
      -Xcompiler=-fPIC,-fvisibility=hidden -isystem "${JAXLIB}/include" "-L${NVCC_FOLDER}/../lib"
      "${CMAKE_CURRENT_SOURCE_DIR}/handler.cu" -o "${CUDA_LIBRARY}"
    RESULT_VARIABLE NVCC_FAILED)
  if(NVCC_FAILED)
    message(WARNING "${NVCC} could not build the CUDA solver, which is left out")
  else()
    install(FILES "${CUDA_LIBRARY}" DESTINATION fetpf_jax/transport/exact)
  endif()
endif()

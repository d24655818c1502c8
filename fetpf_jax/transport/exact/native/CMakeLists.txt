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

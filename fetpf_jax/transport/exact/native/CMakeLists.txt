cmake_minimum_required(VERSION 3.18)
project(fetpf_simplex LANGUAGES CXX)

find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "import jaxlib; print(jaxlib.__path__[0])"
  OUTPUT_VARIABLE JAXLIB OUTPUT_STRIP_TRAILING_WHITESPACE)

add_library(simplex MODULE handler.cc simplex.cc first_tree.cc)
target_include_directories(simplex SYSTEM PRIVATE "${JAXLIB}/include")
target_compile_features(simplex PRIVATE cxx_std_17)
set_target_properties(simplex PROPERTIES PREFIX "lib" SUFFIX ".so" CXX_VISIBILITY_PRESET hidden)
if(NOT MSVC)
  # Without fused multiply-adds, every instruction set gives the same plan.
  target_compile_options(simplex PRIVATE -fopenmp-simd -ffp-contract=off)
endif()
install(TARGETS simplex LIBRARY DESTINATION fetpf_jax/transport/exact)

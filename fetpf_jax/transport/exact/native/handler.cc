// The solvers for the CPU, as XLA FFI handlers. They never touch Python, so they hold no interpreter
// lock. Beside each handler, a function says how much workspace XLA must give it for each problem.
#include <new>

#include "binding.h"
#include "dense_simplex.h"
#include "simplex.h"

namespace fetpf {
namespace {

constexpr size_t kKeptNumbers = 1 << 17;

template <typename Real>
ffi::Error SolveNatively(Batch<Real> batch) try {
  const size_t rows = batch.sources, columns = batch.targets, dimension = batch.dimension;
  // Small problems reuse their thread's buffers. Large ones give theirs back.
  thread_local Simplex kept;
  Simplex fresh;
  const bool reuse = rows * columns + (rows + columns) * dimension <= kKeptNumbers;
  Simplex& simplex = reuse ? kept : fresh;
  for (size_t i = 0; i < batch.problems; ++i) {
    batch.statuses[i] = simplex.Solve(
        {batch.sources, batch.targets, batch.dimension}, batch.source_points + i * rows * dimension,
        batch.weights + i * rows, batch.target_points + i * columns * dimension, batch.max_pivots,
        batch.plans + i * rows * columns, batch.bases + i * rows * columns);
  }
  return ffi::Error::Success();
} catch (const std::bad_alloc&) {
  return {ffi::ErrorCode::kResourceExhausted, "no memory for the transport costs"};
}

template <typename Real>
ffi::Error SolveInOneLane(Batch<Real> batch, char* workspace) {
  for (size_t i = 0; i < batch.problems; ++i) DenseSimplex<Real, OneLane>({}, batch, i, workspace).Solve();
  return ffi::Error::Success();
}

constexpr auto kNative = [](auto... fields) {
  return Buffers{fields...}.Dispatch([](auto batch) { return SolveNatively(batch); });
};

constexpr auto kOneLane = [](auto... fields) {
  Buffers buffers{fields...};
  char* workspace = static_cast<char*>(buffers.workspace->untyped_data());
  return buffers.Dispatch([=](auto batch) { return SolveInOneLane(batch, workspace); });
};

}  // namespace
}  // namespace fetpf

FETPF_EXPORT XLA_FFI_Error* FetpfTransport(XLA_FFI_CallFrame*);
XLA_FFI_DEFINE_HANDLER_SYMBOL(FetpfTransport, fetpf::kNative, fetpf::BindBuffers(xla::ffi::Ffi::Bind()));
FETPF_EXPORT size_t FetpfTransportWorkspace(int, int, int) { return 0; }

// The CUDA kernel's simplex on the CPU, which takes a GPU's place in the tests.
FETPF_EXPORT XLA_FFI_Error* FetpfOneLane(XLA_FFI_CallFrame*);
XLA_FFI_DEFINE_HANDLER_SYMBOL(FetpfOneLane, fetpf::kOneLane, fetpf::BindBuffers(xla::ffi::Ffi::Bind()));
FETPF_EXPORT size_t FetpfOneLaneWorkspace(int sources, int targets, int real_bytes) {
  return fetpf::WorkspaceBytes(sources, targets, real_bytes);
}

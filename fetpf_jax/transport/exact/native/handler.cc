// The simplex as an XLA FFI handler. It never touches Python, so it holds no interpreter lock.
#include <new>

#include "simplex.h"
#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;

namespace {

constexpr size_t kKeptNumbers = 1 << 17;

// All leading axes are batch axes, and the same in every buffer.
template <typename Real>
void SolveBatch(ffi::AnyBuffer sources, ffi::AnyBuffer weights, ffi::AnyBuffer targets,
                int64_t max_pivots, ffi::AnyBuffer plan, bool* basis, int32_t* status,
                size_t problems) {
  const auto axes = targets.dimensions();
  const size_t rows = weights.dimensions().back(), columns = axes[axes.size() - 2];
  const size_t dimension = axes.back();
  // Small problems reuse their thread's buffers. Large ones give theirs back.
  thread_local fetpf::Simplex kept;
  fetpf::Simplex fresh;
  const bool reuse = rows * columns + (rows + columns) * dimension <= kKeptNumbers;
  fetpf::Simplex& simplex = reuse ? kept : fresh;
  for (size_t i = 0; i < problems; ++i) {
    status[i] = simplex.Solve({int(rows), int(columns), int(dimension)},
                              sources.typed_data<Real>() + i * rows * dimension,
                              weights.typed_data<Real>() + i * rows,
                              targets.typed_data<Real>() + i * columns * dimension, max_pivots,
                              plan.typed_data<Real>() + i * rows * columns,
                              basis + i * rows * columns);
  }
}

ffi::Error Transport(ffi::AnyBuffer sources, ffi::AnyBuffer weights, ffi::AnyBuffer targets,
                     int64_t max_pivots, ffi::Result<ffi::AnyBuffer> plan,
                     ffi::ResultBuffer<ffi::PRED> basis, ffi::ResultBuffer<ffi::S32> status) {
  const ffi::DataType type = sources.element_type();
  if (type != ffi::F32 && type != ffi::F64) {
    return ffi::Error::InvalidArgument("exact transport needs float32 or float64");
  }
  if (weights.element_type() != type || targets.element_type() != type ||
      plan->element_type() != type) {
    return ffi::Error::InvalidArgument("exact transport needs arrays of one precision");
  }
  try {
    const auto solve = type == ffi::F32 ? SolveBatch<float> : SolveBatch<double>;
    solve(sources, weights, targets, max_pivots, *plan, basis->typed_data(), status->typed_data(),
          status->element_count());
  } catch (const std::bad_alloc&) {
    return {ffi::ErrorCode::kResourceExhausted, "no memory for the transport costs"};
  }
  return ffi::Error::Success();
}

}  // namespace

#ifdef _WIN32
extern "C" __declspec(dllexport) XLA_FFI_Error* FetpfTransport(XLA_FFI_CallFrame*);
#else
extern "C" __attribute__((visibility("default"))) XLA_FFI_Error* FetpfTransport(XLA_FFI_CallFrame*);
#endif

XLA_FFI_DEFINE_HANDLER_SYMBOL(FetpfTransport, Transport,
                              ffi::Ffi::Bind()
                                  .Arg<ffi::AnyBuffer>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Attr<int64_t>("max_pivots")
                                  .Ret<ffi::AnyBuffer>()
                                  .Ret<ffi::Buffer<ffi::PRED>>()
                                  .Ret<ffi::Buffer<ffi::S32>>());

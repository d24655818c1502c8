// From the buffers that XLA hands to a foreign function, to a batch of problems.
#pragma once

#include "batch.h"
#include "xla/ffi/api/ffi.h"

#ifdef _WIN32
#define FETPF_EXPORT extern "C" __declspec(dllexport)
#else
#define FETPF_EXPORT extern "C" __attribute__((visibility("default")))
#endif

namespace fetpf {

namespace ffi = xla::ffi;

// The arguments and the results of kernel.py's call. All leading axes are batch axes, and the same
// in every buffer.
struct Buffers {
  ffi::AnyBuffer sources, weights, targets;
  int64_t max_pivots;
  ffi::Result<ffi::AnyBuffer> plan;
  ffi::ResultBuffer<ffi::PRED> basis;
  ffi::ResultBuffer<ffi::S32> status;
  ffi::ResultBuffer<ffi::U8> workspace;

  // Calls `solve` with a Batch of the buffers' precision.
  template <typename Solve>
  ffi::Error Dispatch(Solve solve) {
    const ffi::DataType type = sources.element_type();
    if (weights.element_type() != type || targets.element_type() != type || plan->element_type() != type) {
      return ffi::Error::InvalidArgument("exact transport needs arrays of one precision");
    }
    if (type == ffi::F32) return solve(As<float>());
    if (type == ffi::F64) return solve(As<double>());
    return ffi::Error::InvalidArgument("exact transport needs float32 or float64");
  }

  template <typename Real>
  Batch<Real> As() {
    const auto axes = targets.dimensions();
    return {status->element_count(), int(weights.dimensions().back()), int(axes[axes.size() - 2]),
            int(axes.back()), max_pivots, sources.typed_data<Real>(), weights.typed_data<Real>(),
            targets.typed_data<Real>(), plan->typed_data<Real>(), basis->typed_data(), status->typed_data()};
  }
};

// Adds the fields of Buffers to a handler's binding, in their order.
template <typename Binding>
auto BindBuffers(Binding binding) {
  return std::move(binding)
      .template Arg<ffi::AnyBuffer>()
      .template Arg<ffi::AnyBuffer>()
      .template Arg<ffi::AnyBuffer>()
      .template Attr<int64_t>("max_pivots")
      .template Ret<ffi::AnyBuffer>()
      .template Ret<ffi::Buffer<ffi::PRED>>()
      .template Ret<ffi::Buffer<ffi::S32>>()
      .template Ret<ffi::Buffer<ffi::U8>>();
}

}  // namespace fetpf

// The CUDA kernel as an XLA FFI handler. It only launches: it neither allocates nor waits, so XLA may
// record it in a CUDA graph.
#include <cuda_runtime.h>

#include <string>

#include "binding.h"
#include "block.h"

namespace fetpf {
namespace {

template <typename Real>
ffi::Error Launch(cudaStream_t stream, Batch<Real> batch, char* workspaces) {
  if (batch.problems == 0) return ffi::Error::Success();
  const Launching plan = PlanLaunch(batch.sources, batch.targets, sizeof(Real));
  const auto kernel = plan.global_bytes == 0 ? SolveInBlocks<Real, true> : SolveInBlocks<Real, false>;
  void* arguments[] = {&batch, &workspaces};
  const cudaError_t error =
      cudaLaunchKernel(kernel, dim3(batch.problems), dim3(plan.threads), arguments, plan.shared_bytes, stream);
  if (error == cudaSuccess) return ffi::Error::Success();
  return ffi::Error::Internal(std::string("the CUDA solver could not start: ") + cudaGetErrorString(error) +
                              "; reinstall with an nvcc that suits this driver, or use solver='device'");
}

constexpr auto kCuda = [](cudaStream_t stream, auto... fields) {
  Buffers buffers{fields...};
  char* workspaces = static_cast<char*>(buffers.workspace->untyped_data());
  return buffers.Dispatch([=](auto batch) { return Launch(stream, batch, workspaces); });
};

}  // namespace
}  // namespace fetpf

FETPF_EXPORT XLA_FFI_Error* FetpfCuda(XLA_FFI_CallFrame*);
XLA_FFI_DEFINE_HANDLER_SYMBOL(FetpfCuda, fetpf::kCuda,
                              fetpf::BindBuffers(xla::ffi::Ffi::Bind().Ctx<xla::ffi::PlatformStream<cudaStream_t>>()),
                              {xla::ffi::Traits::kCmdBufferCompatible});
FETPF_EXPORT size_t FetpfCudaWorkspace(int sources, int targets, int real_bytes) {
  return fetpf::PlanLaunch(sources, targets, real_bytes).global_bytes;
}

// The CUDA kernel: one block of threads for each problem of a batch.
//
// It uses only a few of CUDA's built-in names. The tests define those for the CPU, and so run this
// very code with real threads under the sanitizers.
#pragma once

#include <cstring>

#include "dense_simplex.h"

namespace fetpf {

constexpr int kWarp = 32, kMaxWarps = 8;

// A block may take this much shared memory on every GPU, without asking for more.
constexpr size_t kMaxSharedBytes = 48 * 1024;

// What each problem gets. A problem that does not fit shared memory works in global memory.
struct Launching {
  int threads;
  size_t shared_bytes, global_bytes;
};

// It depends on the problems' shape alone, so the size of a batch changes no plan.
inline Launching PlanLaunch(int sources, int targets, int real_bytes) {
  // There is a warp for each thousand arcs, as long as every warp has sources of its own.
  int warps = 1;
  while (warps < kMaxWarps && warps * kWarp < sources && (warps + 1) * 1024 <= sources * targets) ++warps;
  const size_t slots = kMaxWarps * sizeof(int64_t), bytes = WorkspaceBytes(sources, targets, real_bytes);
  if (slots + bytes <= kMaxSharedBytes) return {warps * kWarp, slots + bytes, 0};
  return {warps * kWarp, slots, bytes};
}

// The team of a block whose threads fill whole warps.
struct Block {
  int64_t* slots;  // In shared memory, with room for one value of each warp.

  FETPF_LANE int lane() const { return threadIdx.x; }
  FETPF_LANE int lanes() const { return blockDim.x; }
  FETPF_LANE void Sync() const { __syncthreads(); }

  // A join is symmetric, and all lanes group the values alike, so even a sum rounds alike in all.
  template <typename T, typename Join>
  FETPF_LANE T Reduce(T value, Join join) const {
    for (int distance = kWarp / 2; distance > 0; distance /= 2) {
      value = join(value, __shfl_xor_sync(0xFFFFFFFF, value, distance));
    }
    if (lanes() == kWarp) return value;
    if (lane() % kWarp == 0) memcpy(slots + lane() / kWarp, &value, sizeof(T));
    Sync();
    FETPF_ROLLED for (int warp = 0; warp < lanes() / kWarp; ++warp) {
      T other;
      memcpy(&other, slots + warp, sizeof(T));
      value = warp == 0 ? other : join(value, other);
    }
    Sync();  // The next reduction writes to the same slots.
    return value;
  }

  // Unsigned addition wraps around, which gives the bits of the signed sum.
  template <typename T>
  FETPF_LANE void Add(T* address, T value) const {
    atomicAdd(reinterpret_cast<std::make_unsigned_t<T>*>(address), std::make_unsigned_t<T>(value));
  }
};

// The place of the workspace is fixed when compiling, so that shared memory gets its own, faster
// instructions.
template <typename Real, bool kInShared>
__global__ void __launch_bounds__(kMaxWarps * kWarp, 3) SolveInBlocks(Batch<Real> batch, char* workspaces) {
  extern __shared__ int64_t shared[];
  const size_t problem = blockIdx.x, bytes = WorkspaceBytes(batch.sources, batch.targets, sizeof(Real));
  char* workspace = kInShared ? reinterpret_cast<char*>(shared + kMaxWarps) : workspaces + problem * bytes;
  DenseSimplex<Real, Block>(Block{shared}, batch, problem, workspace).Solve();
}

}  // namespace fetpf

// Runs the CUDA kernel on the CPU, with a real thread for each of a block's, and prints how many of
// its problems it gets right. The arguments are the numbers of trials with one lane and with threads.
#include <pthread.h>

#include <atomic>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <thread>

#include "stress.h"

// CUDA's built-in names. As on a GPU, only __syncthreads orders memory: the atomics are relaxed, so
// the thread sanitizer reports any access that leans on a shuffle or on an atomic sum instead.
#define __global__
#define __shared__
#define __launch_bounds__(...)
struct Index {
  unsigned x;
};
thread_local Index threadIdx;
Index blockIdx, blockDim;
pthread_barrier_t barrier;

void __syncthreads() { pthread_barrier_wait(&barrier); }

template <typename T>
void atomicAdd(T* address, T value) {
  __atomic_fetch_add(address, value, __ATOMIC_RELAXED);
}

// A thread posts each value in a ring of its own, and waits for its partner to post. A partner that
// has not yet read it holds up its whole warp within two reductions, so 64 places are plenty.
struct Mailbox {
  std::atomic<uint64_t> posted, values[64];
} mailboxes[256];

template <typename T>
T __shfl_xor_sync(unsigned, T value, int distance) {
  Mailbox &own = mailboxes[threadIdx.x], &partners = mailboxes[threadIdx.x ^ distance];
  const uint64_t number = own.posted.load(std::memory_order_relaxed);
  uint64_t bits = 0;
  memcpy(&bits, &value, sizeof(T));
  own.values[number % 64].store(bits, std::memory_order_relaxed);
  std::atomic_thread_fence(std::memory_order_release);  // The sanitizer takes no order from fences.
  own.posted.store(number + 1, std::memory_order_relaxed);
  while (partners.posted.load(std::memory_order_relaxed) <= number) std::this_thread::yield();
  std::atomic_thread_fence(std::memory_order_acquire);
  bits = partners.values[number % 64].load(std::memory_order_relaxed);
  memcpy(&value, &bits, sizeof(T));
  return value;
}

#include "block.h"

namespace fetpf {
int64_t shared[kMaxSharedBytes / sizeof(int64_t)];
}

template <typename Real>
void Launch(fetpf::Batch<Real> batch) {
  const auto plan = fetpf::PlanLaunch(batch.sources, batch.targets, sizeof(Real));
  const auto kernel = plan.global_bytes ? fetpf::SolveInBlocks<Real, false> : fetpf::SolveInBlocks<Real, true>;
  // A GPU's memory starts with any content. What lies past the block's share must keep its own.
  std::vector<char> workspace(plan.global_bytes, -1);
  char* const shared = static_cast<char*>(memset(fetpf::shared, -1, sizeof(fetpf::shared)));
  blockDim.x = plan.threads;
  for (Mailbox& mailbox : mailboxes) mailbox.posted = 0;
  pthread_barrier_init(&barrier, nullptr, plan.threads);
  std::vector<std::thread> threads;
  for (unsigned lane = 0; lane < blockDim.x; ++lane) {
    threads.emplace_back([&, lane] {
      threadIdx.x = lane;
      kernel(batch, workspace.data());
    });
  }
  for (std::thread& thread : threads) thread.join();
  pthread_barrier_destroy(&barrier);
  if (std::any_of(shared + plan.shared_bytes, shared + sizeof(fetpf::shared), [](char x) { return x != char(-1); })) abort();
}

template <typename Real>
void SolveInOneLane(fetpf::Batch<Real> batch) {
  std::vector<char> workspace(fetpf::WorkspaceBytes(batch.sources, batch.targets, sizeof(Real)), -1);
  fetpf::DenseSimplex<Real, fetpf::OneLane>({}, batch, 0, workspace.data()).Solve();
}

int main(int, char** arguments) {
  std::mt19937 random(1);
  int solved = 0;
  const auto check = [&](auto solve, int trial, int k, int n) {
    solved += Check<double>(solve, random, trial, k, n, 1e-12, 1e-11);
    // Costs reach about 100, and float32 rounds them to 1e-5.
    solved += Check<float>(solve, random, trial, k, n, 1e-6, 1e-5);
  };
  for (int trial = 0; trial < atoi(arguments[1]); ++trial) {
    const int k = 1 + random() % (trial % 50 ? 40 : 1200), n = 1 + random() % (trial % 100 == 7 ? 200 : 25);
    check([](auto batch) { SolveInOneLane(batch); }, trial, k, n);
  }
  // Some trials have more targets than lanes, some several warps, and some too much for shared memory.
  const int shapes[][2] = {{50, 36}, {420, 5}, {2100, 3}};
  for (int trial = 0; trial < atoi(arguments[2]); ++trial) {
    int k = 1 + random() % 110, n = 1 + random() % 7;
    if (trial % 10 == 9) k = shapes[trial / 10 % 3][0], n = shapes[trial / 10 % 3][1];
    check([](auto batch) { Launch(batch); }, trial, k, n);
  }
  std::printf("%d", solved);
}

// Prints how many of its problems the native solver gets right.
#include <cstdio>

#include "simplex.h"
#include "stress.h"

int main() {
  fetpf::Simplex simplex;
  const auto solve = [&](auto x) {
    *x.statuses = simplex.Solve({x.sources, x.targets, x.dimension}, x.source_points, x.weights, x.target_points,
                                x.max_pivots, x.plans, x.bases);
  };
  std::mt19937 random(1);
  int solved = 0;
  for (int trial = 0; trial < 2000; ++trial) {
    const int k = 1 + random() % (trial % 50 ? 40 : 1200), n = 1 + random() % (trial % 100 == 7 ? 200 : 25);
    solved += Check<double>(solve, random, trial, k, n, 1e-12, 1e-11);
    solved += Check<float>(solve, random, trial, k, n, 1e-6, 1e-11);
  }
  std::printf("%d", solved);
}

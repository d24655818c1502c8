// Solves degenerate and invalid problems, to be run under sanitizers. Each plan is checked against
// the optimality conditions: feasible, and no cycle of reassignments lowers its cost.
#pragma once

#include <algorithm>
#include <cmath>
#include <memory>
#include <random>
#include <vector>

#include "batch.h"

// A random problem of k sources and n targets. `solve` takes a batch of that one problem. The
// marginals may be off by `slack`, and a reassignment may save `saving`.
template <typename Real, typename Solve>
bool Check(Solve solve, std::mt19937& random, int trial, int k, int n, double slack, double saving) {
  const int d = 1 + random() % 4;
  std::normal_distribution<Real> normal;
  std::vector<Real> sources(k * d), targets(n * d), weights(k), plan(k * n);
  for (auto* points : {&sources, &targets}) {
    for (Real& x : *points) x = trial % 3 ? normal(random) : trial % 4 ? std::round(normal(random)) : 0;
  }
  if (trial % 7 < 2) {  // Near copies of a few targets, among both kinds of point.
    const int few = 1 + random() % n;
    const Real blur = std::pow(Real(10), -Real(1 + random() % 16));
    for (auto* points : {&sources, &targets}) {
      for (size_t i = 0; i < points->size(); i += d) {
        const int original = random() % few;
        for (int e = 0; e < d; ++e) (*points)[i + e] = targets[original * d + e] + blur * normal(random);
      }
    }
  }
  for (Real& w : weights) w = trial % 5 ? std::exp(-Real(random() % 4 ? 1 : 500) * std::abs(normal(random))) : 1;
  weights[0] = 1;
  fetpf::Status expected = fetpf::kSuccess;
  if (trial % 41 == 0) {
    targets.back() = trial % 2 ? NAN : INFINITY;
    expected = fetpf::kNonFiniteState;
  } else if (trial % 43 == 0) {
    weights.back() = trial % 2 ? NAN : -1;
    expected = fetpf::kInvalidWeights;
  }
  const auto basis = std::make_unique<bool[]>(k * n);
  int32_t status = -1;
  solve(fetpf::Batch<Real>{1, k, n, d, 100000, sources.data(), weights.data(), targets.data(), plan.data(), basis.get(), &status});
  if (status != fetpf::kSuccess || expected != status) return status == expected && std::isnan(plan[0]);
  if (std::count(basis.get(), basis.get() + k * n, true) != k + n - 1) return false;

  // shift[a][b] is the cheapest way to move mass from target a to target b.
  std::vector<double> shift(n * n, INFINITY), columns(n), cost(n);
  double total = 0;
  for (Real w : weights) total += w;
  for (int i = 0; i < k; ++i) {
    double row = 0;
    for (int a = 0; a < n; ++a) {
      cost[a] = 0;
      for (int e = 0; e < d; ++e) cost[a] += std::pow(double(sources[i * d + e]) - targets[a * d + e], 2);
    }
    for (int a = 0; a < n; ++a) {
      if (plan[i * n + a] < 0) return false;
      row += plan[i * n + a];
      columns[a] += plan[i * n + a];
      for (int b = 0; b < n && plan[i * n + a] > 0; ++b) shift[a * n + b] = std::min(shift[a * n + b], cost[b] - cost[a] + saving);
    }
    if (std::abs(row / n - weights[i] / total) > slack) return false;
  }
  for (int via = 0; via < n; ++via) {
    for (int a = 0; a < n; ++a) {
      for (int b = 0; b < n; ++b) shift[a * n + b] = std::min(shift[a * n + b], shift[a * n + via] + shift[via * n + b]);
    }
  }
  for (int a = 0; a < n; ++a) {
    if (shift[a * n + a] < 0 || std::abs(columns[a] - 1) > slack) return false;
  }
  return true;
}

// What every solver is given, and what it answers.
#pragma once

#include <cstddef>
#include <cstdint>

namespace fetpf {

// The values are those of fetpf_jax.Status.
enum Status : int32_t { kSuccess = 0, kNonFiniteState = 1, kInvalidWeights = 2, kPivotLimit = 3 };

// Problems of one shape, end to end. Points are rows, and plans and bases are (sources, targets).
template <typename Real>
struct Batch {
  size_t problems;
  int sources, targets, dimension;
  int64_t max_pivots;
  const Real *source_points, *weights, *target_points;
  Real* plans;
  bool* bases;
  int32_t* statuses;
};

}  // namespace fetpf

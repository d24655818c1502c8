// The tree that the primal simplex starts from.
#include <algorithm>
#include <cmath>

#include "simplex.h"

namespace fetpf {
namespace {

// With more sources, the primal method from a bisection is as fast as the dual one.
constexpr int kMostDualSources = 1024;
constexpr int kDualPivotsPerTarget = 30;  // Several times what any tested problem needs.
constexpr double kClusterRadius = 0.02;  // Over the extent of the targets.
// Merging must do away with this share of the targets, and with this many, to be worth its cost.
constexpr double kLeastMergedShare = 0.1, kLeastMerged = 4;

bool SuitsTheDual(Shape shape) {
  return shape.sources <= kMostDualSources &&
         shape.sources + shape.targets <= DualSimplex::kMostNodes;
}

}  // namespace

// Potentials that would be optimal if the two clouds had the same shape.
void Simplex::GuessPotentials() {
  const int sources = shape_.sources, targets = shape_.targets, dimension = shape_.dimension;
  const double per_mass = 1 / (double(unit_) * double(demand_) * targets);
  potential_.assign(2 * size_t(targets), 0.0);
  double* from_own_centre = &potential_[targets];
  double spread = 0, own_spread = 0;
  for (int d = 0; d < dimension; ++d) {
    const auto offset = [&](int node) { return points_[size_t(node) * dimension + d] - points_[d]; };
    double centre = 0, square = 0, own_centre = 0;
    for (int i = 0; i < sources; ++i) {
      const double moment = double(supply_[i]) * per_mass * offset(i);
      centre += moment;
      square += moment * offset(i);
    }
    spread += square - centre * centre;
    for (int j = 0; j < targets; ++j) own_centre += offset(sources + j);
    own_centre /= targets;
    for (int j = 0; j < targets; ++j) {
      const double x = offset(sources + j);
      potential_[j] += (x - centre) * (x - centre);
      from_own_centre[j] += (x - own_centre) * (x - own_centre);
      own_spread += (x - own_centre) * (x - own_centre);
    }
  }
  const double stretch = std::sqrt(std::abs(spread) * targets) / (std::sqrt(own_spread) + 1e-100);
  for (int j = 0; j < targets; ++j) potential_[j] -= stretch * from_own_centre[j];
}

// Writes the dual method's tree for these costs and supplies, unless it gives up.
bool Simplex::SolveRoughly(Shape shape, const double* cost, const Mass* supply,
                           int64_t& pivots_left) {
  if (!SuitsTheDual(shape)) return false;
  const int64_t building = shape.targets - 1;  // These pivots make a tree, and do not count.
  const int64_t most = building + std::min(pivots_left, kDualPivotsPerTarget * (building + 1));
  const int64_t used = dual_.Optimise(shape, cost, supply, potential_.data(), most);
  pivots_left -= (used < 0 ? most : used) - building;
  if (used >= 0) dual_.WriteTree(parent_.data(), flow_.data());
  parent_[Root()] = Root();
  return used >= 0;
}

// Likewise, with each cluster as one point.
bool Simplex::SolveForClusters(int64_t& pivots_left) {
  const int sources = source_clusters_.size(), targets = target_clusters_.size();
  const Shape shape{sources, targets, shape_.dimension};
  if (!SuitsTheDual(shape)) return false;
  cluster_supply_.assign(sources + targets, 0);
  for (int i = 0; i < shape_.sources; ++i) cluster_supply_[source_clusters_.Of(i)] += supply_[i];
  for (int j = 0; j < shape_.targets; ++j) {
    cluster_supply_[sources + target_clusters_.Of(j)] += supply_[shape_.sources + j];
  }
  for (int j = 0; j < targets; ++j) potential_[j] = potential_[target_clusters_.First(j)];
  cluster_cost_.assign(size_t(sources + kStride) * targets, 0.0);
  for (int i = 0; i < sources; ++i) {
    const double* all = &cost_[CostIndex(source_clusters_.First(i), shape_.sources)];
    double* kept = &cluster_cost_[size_t(i / kStride) * targets * kStride + i % kStride];
    for (int j = 0; j < targets; ++j) kept[j * kStride] = all[target_clusters_.First(j) * kStride];
  }
  return SolveRoughly(shape, cluster_cost_.data(), cluster_supply_.data(), pivots_left);
}

void Simplex::FindFirstTree(int64_t& pivots_left) {
  const double* points = points_.data();
  const double* targets = points + size_t(shape_.sources) * shape_.dimension;
  const Mass* supply = supply_.data();
  if (!FirstTree::IsNearlyOptimal(shape_, points)) {
    GuessPotentials();
    const double radius = kClusterRadius * Extent(targets, shape_.targets, shape_.dimension);
    target_clusters_.Find(targets, shape_.targets, shape_.dimension, radius);
    const int merged = shape_.targets - target_clusters_.size();
    if (merged < std::max(kLeastMergedShare * shape_.targets, kLeastMerged)) {
      if (SolveRoughly(shape_, cost_.data(), supply, pivots_left)) return;
    } else {
      source_clusters_.Find(points, shape_.sources, shape_.dimension, radius);
      if (SolveForClusters(pivots_left)) {
        return first_tree_.Refine(shape_, points, supply, source_clusters_, target_clusters_,
                                  parent_.data(), flow_.data());
      }
    }
  }
  first_tree_.Build(shape_, points, supply, parent_.data(), flow_.data());
}

}  // namespace fetpf

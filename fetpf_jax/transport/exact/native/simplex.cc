#include "simplex.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <numeric>

namespace fetpf {
namespace {

// A saving counts when it exceeds this share of the numbers that it was computed from.
constexpr double kTolerance = 64 * std::numeric_limits<double>::epsilon();
constexpr int kArcsPerSearch = 400;  // Priced before the best one so far is taken.
constexpr int kNone = -1;
// An arc is resolved if its cost is this many times the tolerance of the savings.
constexpr double kResolved = 1e8;
constexpr int kMaxRebasings = 8;

Mass PowerOfTwoAbove(Mass value) {
  Mass power = 1;
  while (power <= value) power *= 2;
  return power;
}

}  // namespace

// Scales the points by a power of two, which is exact, so that no cost overflows or vanishes.
template <typename Real>
bool Simplex::LoadPoints(const Real* sources, const Real* targets) {
  const size_t source_values = size_t(shape_.sources) * shape_.dimension;
  const size_t target_values = size_t(shape_.targets) * shape_.dimension;
  points_.resize(source_values + target_values);
  double* points = points_.data();
  std::copy_n(sources, source_values, points);
  std::copy_n(targets, target_values, points + source_values);
  double largest = 0, poison = 0;
#pragma omp simd reduction(max : largest) reduction(+ : poison)
  for (size_t i = 0; i < source_values + target_values; ++i) {
    largest = std::max(largest, std::abs(points[i]));
    poison += 0 * points[i];
  }
  if (poison != 0) return false;
  const double scale = std::ldexp(1.0, -std::clamp(std::ilogb(largest), -1000, 1000));
  for (double& value : points_) value *= scale;
  return true;
}

// Flows are integers, so they are exact. Every source gets one more than a whole number of units,
// and the root takes those ones. Then no proper subset of nodes balances, no basic flow is zero,
// every pivot lowers the cost, and the method cannot cycle.
template <typename Real>
bool Simplex::LoadMasses(const Real* weights) {
  double total = 0;
  bool valid = true;
  for (int i = 0; i < shape_.sources; ++i) {
    total += weights[i];
    valid &= weights[i] >= 0;
  }
  if (!valid || !std::isnormal(total)) return false;

  unit_ = std::max<Mass>(PowerOfTwoAbove(2 * Mass(shape_.sources)), 1 << 11);
  demand_ = (Mass(1) << 62) / unit_ / PowerOfTwoAbove(shape_.targets);
  supply_.resize(Root() + 1);
  Mass left = demand_ * shape_.targets;
  const double units = double(left);
  for (int i = 0; i < shape_.sources; ++i) {
    const Mass whole = Mass(weights[i] / total * units + 0.5);
    supply_[i] = whole * unit_ + 1;
    left -= whole;
  }
  supply_[std::max_element(weights, weights + shape_.sources) - weights] += left * unit_;
  std::fill(supply_.begin() + shape_.sources, supply_.end(), -demand_ * unit_);
  supply_[Root()] -= shape_.sources;
  return true;
}

FETPF_VECTORISED void Simplex::ComputeCosts() {
  const int sources = shape_.sources, targets = shape_.targets, dimension = shape_.dimension;
  cost_.resize(size_t(blocks_) * targets * kStride);
  block_points_.resize(size_t(dimension) * kStride);
  double *cost = cost_.data(), *block = block_points_.data();
  const double* points = points_.data();
  for (int first = 0; first < sources; first += kStride) {
    for (int k = 0; k < kStride; ++k) {
      const double* point = points + size_t(std::min(first + k, sources - 1)) * dimension;
      for (int d = 0; d < dimension; ++d) block[d * kStride + k] = point[d];
    }
    const double* target = points + size_t(sources) * dimension;
    for (int j = 0; j < targets; ++j, target += dimension, cost += kStride) {
      for (int k = 0; k < kStride; k += 2 * kLanes) {
        Lanes even{}, odd{};
        for (int d = 0; d < dimension; ++d) {
          const Lanes one = Load(block + d * kStride + k) - target[d];
          const Lanes other = Load(block + d * kStride + k + kLanes) - target[d];
          even += one * one;
          odd += other * other;
        }
        Store(cost + k, even);
        Store(cost + k + kLanes, odd);
      }
    }
  }
}

// Enters a node in its parent's list of branches. A source that thereby gets its first is one too.
inline void Simplex::Link(int node) {
  const int parent = parent_[node], first = branches_[parent].first;
  branches_[node].previous = kNone;
  branches_[node].next = first;
  branches_[parent].first = node;
  if (first != kNone) branches_[first].previous = node;
  if (first == kNone && IsSource(parent)) Link(parent);
}

inline void Simplex::Unlink(int node) {
  const int parent = parent_[node], previous = branches_[node].previous, next = branches_[node].next;
  (previous == kNone ? branches_[parent].first : branches_[previous].next) = next;
  if (next != kNone) branches_[next].previous = previous;
  if (IsSource(parent) && branches_[parent].first == kNone) Unlink(parent);
}

inline void Simplex::Hang(int node, int parent) {
  const bool is_branch = !IsSource(node) || branches_[node].first != kNone;
  if (is_branch) Unlink(node);
  parent_[node] = parent;
  if (is_branch) Link(node);
}

// Those of the targets in the subtree of `top`. Each is a sum along its path from the root, so that
// round-off cannot build up over pivots.
void Simplex::UpdatePotentials(int top) {
  int *next = queue_.data(), *end = next;
  const auto enqueue_below = [&](int source) {
    for (int j = branches_[source].first; j != kNone; j = branches_[j].next) *end++ = j;
  };
  if (IsSource(top)) {
    enqueue_below(top);
  } else {
    *end++ = top;
  }
  double scale = top == Root() ? 0 : tolerance_ / kTolerance;
  while (next != end) {
    const int target = *next++;
    if (target != Root()) {
      const int source = parent_[target], above = parent_[source];
      potential_[target] = potential_[above] + (arc_cost_[target] - arc_cost_[source]);
      depth_[target] = depth_[above] + 2;
      scale = std::max(scale, std::abs(potential_[target]) + arc_cost_[target]);
    }
    for (int i = branches_[target].first; i != kNone; i = branches_[i].next) enqueue_below(i);
  }
  tolerance_ = kTolerance * scale;
}

// Block pricing: an arc that saves, or one from source -1 at the optimum.
FETPF_VECTORISED Simplex::Arc Simplex::EnteringArc() {
  // Not a structured binding, which Clang cannot capture in an OpenMP loop.
  const int sources = shape_.sources, targets = shape_.targets;
  const double* potential = potential_.data();
  const int search = kArcsPerSearch / kStride / targets + 1;
  int block = next_block_;
  for (int left = blocks_; left > 0; left -= search) {
    double best[kStride] = {}, best_cost[kStride] = {};
    int64_t best_source[kStride] = {};
    for (int count = std::min(left, search); count > 0; --count) {
      const int first = block * kStride;
      const double* cost = &cost_[size_t(first) * targets];
      block = block + 1 < blocks_ ? block + 1 : 0;

      double cheapest[kStride], paid[kStride];
      for (int lane = 0; lane < kStride; ++lane) paid[lane] = potential[parent_[first + lane]];
      for (int k = 0; k < kStride; k += 2 * kLanes) {
        Lanes even = Filled(kInfinity), odd = even;
        for (int j = 0; j < targets; ++j) {
          even = Least(even, Load(cost + j * kStride + k) - potential[sources + j]);
          odd = Least(odd, Load(cost + j * kStride + k + kLanes) - potential[sources + j]);
        }
        Store(cheapest + k, even);
        Store(cheapest + k + kLanes, odd);
      }
#pragma omp simd
      for (int lane = 0; lane < kStride; ++lane) {
        const int64_t source = first + lane;
        const double saving = arc_cost_[source] * (1 - kTolerance) - paid[lane] - cheapest[lane];
        const bool better = (saving > best[lane]) & (source < sources);
        best_source[lane] = better ? source : best_source[lane];
        best_cost[lane] = better ? cheapest[lane] : best_cost[lane];
        best[lane] = better ? saving : best[lane];
      }
    }
    int winner = 0;
    for (int lane = 1; lane < kStride; ++lane) winner = best[lane] > best[winner] ? lane : winner;
    next_block_ = block;
    const int source = int(best_source[winner]);
    if (best[winner] > tolerance_) return {source, TargetAt(source, best_cost[winner])};
  }
  return {-1, -1};
}

// The target at which a source's reduced cost is `least`.
int Simplex::TargetAt(int source, double least) const {
  const double* cost = &cost_[CostIndex(source, shape_.sources)];
  int target = shape_.sources;
  for (; target < Root() && *cost - potential_[target] > least; cost += kStride) ++target;
  return target;
}

// Sends as much as possible round the cycle that the arc from `source` to `target` closes.
void Simplex::Pivot(int source, int target) {
  // Flow falls on the arcs above sources on the source's side, and above targets on the other.
  int leaving = source, apex = source, other = target;
  bool source_side = true;
  Mass sent = std::numeric_limits<Mass>::max();
  for (int lead = Depth(source) - Depth(target); apex != other;) {
    const bool climb_source_side = lead > 0;
    int& node = climb_source_side ? apex : other;
    if (IsSource(node) == climb_source_side && flow_[node] < sent) {
      sent = flow_[node];
      leaving = node;
      source_side = climb_source_side;
    }
    node = parent_[node];
    lead += climb_source_side ? -1 : 1;
  }
  Mass change = -sent;
  for (int node = source; node != apex; node = parent_[node], change = -change) flow_[node] += change;
  change = -sent;
  for (int node = target; node != apex; node = parent_[node], change = -change) flow_[node] += change;

  // Hang the part that was cut off from the new arc, reversing the path up to the leaving one.
  int node = source_side ? source : target, above = source_side ? target : source;
  const int top = node;
  Mass flow = sent;
  double cost = Cost(source, target);
  do {
    const int next = parent_[node];
    Hang(node, above);
    std::swap(flow, flow_[node]);
    std::swap(cost, arc_cost_[node]);
    above = node;
    node = next;
  } while (above != leaving);
  UpdatePotentials(top);
}

void Simplex::PriceTree() {
  for (int node = 0; node < Root(); ++node) {
    arc_cost_[node] = IsSource(node) ? Cost(node, parent_[node]) : Cost(parent_[node], node);
  }
  UpdatePotentials(Root());
}

// A far point makes the potentials so large that their round-off hides savings among near ones.
// An arc between points that differ by their own round-off is as good as one of cost 0.
bool Simplex::HasUnresolvedArc() const {
  for (int node = 0; node < Root(); ++node) {
    if (arc_cost_[node] == 0 || arc_cost_[node] >= kResolved * tolerance_) continue;
    const double* point = &points_[size_t(node) * shape_.dimension];
    const double square = std::inner_product(point, point + shape_.dimension, point, 0.0);
    if (arc_cost_[node] > kTolerance * kTolerance * square) return true;
  }
  return false;
}

// Takes the potentials out of the costs. That changes no optimal plan, and leaves small numbers on
// the arcs that matter. Differences are taken to each source's cheapest target, so that they keep
// the digits of small costs.
FETPF_VECTORISED void Simplex::Rebase() {
  const double* potential = &potential_[shape_.sources];
  const int targets = shape_.targets;
  for (int source = 0; source < shape_.sources; source += kLanes) {
    double* first = &cost_[CostIndex(source, shape_.sources)];
    Lanes base = Filled(kInfinity), level{}, least{};
    for (int j = 0; j < targets; ++j) {
      const Lanes cost = Load(first + j * kStride);
      level = cost < base ? Filled(potential[j]) : level;
      base = Least(base, cost);
    }
    for (int j = 0; j < targets; ++j) {
      const Lanes cost = (Load(first + j * kStride) - base) - (potential[j] - level);
      Store(first + j * kStride, cost);
      least = Least(least, cost);
    }
    for (int j = 0; j < targets; ++j) Store(first + j * kStride, Load(first + j * kStride) - least);
  }
  PriceTree();
}

// Pivots until no saving is left. Returns false if `pivots_left` ran out first.
bool Simplex::Descend(int64_t& pivots_left) {
  for (;;) {
    const int64_t before = pivots_left;
    for (Arc arc; (arc = EnteringArc()).source >= 0; --pivots_left) {
      if (pivots_left <= 0) return false;
      Pivot(arc.source, arc.target);
    }
    // Pivots only ever raise the tolerance, which the last tree may not need.
    const double tolerance = tolerance_;
    if (pivots_left < before) UpdatePotentials(Root());
    if (tolerance_ >= tolerance) return true;
  }
}

Status Simplex::Optimise(int64_t max_pivots) {
  const int nodes = Root() + 1;
  blocks_ = (shape_.sources + kStride - 1) / kStride;
  next_block_ = 0;
  ComputeCosts();

  parent_.assign(nodes + kStride, 0);  // Pricing reads whole blocks.
  flow_.resize(nodes);
  int64_t pivots_left = max_pivots;
  FindFirstTree(pivots_left);
  arc_cost_.resize(nodes + kStride);
  potential_.assign(nodes, 0.0);
  depth_.assign(nodes, 0);
  queue_.resize(shape_.targets);
  branches_.assign(nodes, {kNone, kNone, kNone});
  for (int target = shape_.sources; target < Root(); ++target) Link(target);
  PriceTree();

  if (!Descend(pivots_left)) return kPivotLimit;
  if (!HasUnresolvedArc()) return kSuccess;
  for (int round = 0; round < kMaxRebasings; ++round) {
    const int64_t before = pivots_left;
    if (round > 0) {
      ComputeCosts();
      PriceTree();
    }
    Rebase();
    Rebase();  // Takes out the round-off of the first potentials.
    if (!Descend(pivots_left)) return kPivotLimit;
    if (pivots_left == before) break;
  }
  return kSuccess;
}

template <typename Real>
void Simplex::WritePlan(Real* plan, bool* basis) const {
  const double scale = 1 / (double(unit_) * double(demand_));
  for (int node = 0; node < Root(); ++node) {
    const auto [source, target] = std::minmax(node, parent_[node]);
    const size_t entry = size_t(source) * shape_.targets + (target - shape_.sources);
    const Mass unperturbed = (flow_[node] + unit_ / 2) & -unit_;
    plan[entry] = Real(double(unperturbed) * scale);
    basis[entry] = true;
  }
}

template <typename Real>
Status Simplex::Solve(Shape shape, const Real* sources, const Real* weights, const Real* targets,
                      int64_t max_pivots, Real* plan, bool* basis) {
  shape_ = shape;
  const Status status = !LoadPoints(sources, targets) ? kNonFiniteState
                        : !LoadMasses(weights)        ? kInvalidWeights
                                                      : Optimise(max_pivots);
  const size_t entries = size_t(shape.sources) * shape.targets;
  std::fill_n(basis, entries, false);
  if (status == kSuccess) {
    std::fill_n(plan, entries, Real(0));
    WritePlan(plan, basis);
  } else {
    std::fill_n(plan, entries, std::numeric_limits<Real>::quiet_NaN());
  }
  return status;
}

template Status Simplex::Solve(Shape, const float*, const float*, const float*, int64_t, float*,
                               bool*);
template Status Simplex::Solve(Shape, const double*, const double*, const double*, int64_t, double*,
                               bool*);

}  // namespace fetpf

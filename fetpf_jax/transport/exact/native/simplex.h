// Exact optimal transport from weighted sources to equally weighted targets, under squared
// distance. A primal network simplex, which cannot cycle, finishes a first tree. For all but large
// or thin problems that comes from a dual simplex, and is optimal unless near copies were merged.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "batch.h"
#include "dual.h"
#include "first_tree.h"

namespace fetpf {

// Keeps its buffers between problems, so use one per thread.
class Simplex {
 public:
  // Points are rows. `plan` and `basis` are (sources, targets) and row-major. Every column of the
  // plan sums to 1; the basis marks the optimal spanning tree. A failure leaves a plan of NaN.
  template <typename Real>
  Status Solve(Shape shape, const Real* sources, const Real* weights, const Real* targets,
               int64_t max_pivots, Real* plan, bool* basis);

 private:
  struct Arc {
    int source, target;
  };

  template <typename Real>
  bool LoadPoints(const Real* sources, const Real* targets);
  template <typename Real>
  bool LoadMasses(const Real* weights);
  template <typename Real>
  void WritePlan(Real* plan, bool* basis) const;

  Status Optimise(int64_t max_pivots);
  void GuessPotentials();
  void FindFirstTree(int64_t& pivots_left);
  bool SolveRoughly(Shape shape, const double* cost, const Mass* supply, int64_t& pivots_left);
  bool SolveForClusters(int64_t& pivots_left);
  bool Descend(int64_t& pivots_left);
  bool HasUnresolvedArc() const;
  void Rebase();
  void ComputeCosts();
  void PriceTree();
  void Link(int node);
  void Unlink(int node);
  void Hang(int node, int parent);
  void UpdatePotentials(int top);
  Arc EnteringArc();
  int TargetAt(int source, double least) const;
  void Pivot(int source, int target);

  // Nodes are the sources, then the targets. The last target is the root.
  bool IsSource(int node) const { return node < shape_.sources; }
  int Root() const { return shape_.sources + shape_.targets - 1; }
  int Depth(int node) const { return IsSource(node) ? depth_[parent_[node]] + 1 : depth_[node]; }
  size_t CostIndex(int source, int target) const {
    size_t row = size_t(source / kStride) * shape_.targets + (target - shape_.sources);
    return row * kStride + source % kStride;
  }
  double Cost(int source, int target) const { return cost_[CostIndex(source, target)]; }

  Shape shape_{};
  int blocks_ = 0;
  int next_block_ = 0;
  Mass unit_ = 0;    // The perturbation stays below half of this.
  Mass demand_ = 0;  // What a target takes, in units.
  double tolerance_ = 0;

  Numbers points_;  // (node, dimension)
  Numbers block_points_;  // (dimension, lane)
  Numbers cost_;    // (block, target, lane)
  std::vector<Mass> supply_;    // Negative at targets.

  // The basis: each node's parent, and the flow and cost of the arc to it.
  std::vector<int> parent_;
  std::vector<Mass> flow_;
  Numbers arc_cost_;

  // Kept for targets alone. Nearly all sources are leaves, and follow from their parent.
  Numbers potential_;
  std::vector<int> depth_;
  std::vector<int> queue_;

  // A branch is a node with a target in its subtree. Each node lists the children that are.
  struct Branch {
    int first, previous, next;  // Its first such child, and its neighbours in its parent's list.
  };
  std::vector<Branch> branches_;

  Clusters source_clusters_, target_clusters_;
  Numbers cluster_cost_;
  std::vector<Mass> cluster_supply_;

  DualSimplex dual_;
  FirstTree first_tree_;
};

}  // namespace fetpf

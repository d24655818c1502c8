// A feasible spanning tree close to the optimum, by recursive bisection.
//
// The targets are halved across their widest direction, and the sources are cut along the line
// between the halves, where their mass meets the first half's demand. The one source that the cut
// splits joins the two sides.
#pragma once

#include <cstdint>
#include <vector>

#include "clusters.h"

namespace fetpf {

using Mass = int64_t;

struct Shape {
  int sources, targets, dimension;
};

class FirstTree {
 public:
  // Nodes are the sources, then the targets, whose supply is negative. No proper subset of the
  // nodes may balance. Writes each node's parent and the flow to it; the last node is the root.
  void Build(Shape shape, const double* points, const Mass* supply, int* parent, Mass* flow);

  // Likewise, from such a tree for the clusters of sources and of targets. Bisections share out the
  // arcs of each cluster among its points.
  void Refine(Shape shape, const double* points, const Mass* supply, const Clusters& sources,
              const Clusters& targets, int* parent, Mass* flow);

  // Whether the targets lie about on a line. Few pivots then follow a bisection, whereas the dual
  // method would have many ties to break.
  static bool IsNearlyOptimal(Shape shape, const double* points);

 private:
  // A node, or the part of a source that one side of a cut received.
  struct Piece {
    uint64_t key;  // Position along a direction, then the node: no two pieces of a range tie.
    Mass mass;
  };

  // A piece, and the target that it goes to or the cluster that it belongs to.
  struct Share {
    int owner;
    Piece piece;
  };

  void Start(Shape shape, const double* points);
  void BisectEach(int owners);
  void Peel(Shape shape, const Mass* supply, int* parent, Mass* flow);
  void Bisect(Piece* targets, int target_count, Piece* sources, int source_count);
  void Halve(Piece* targets, int count);
  void Project(Piece* pieces, int count) const;
  static int Cut(Piece* pieces, int count, Mass& mass);
  int Node(Piece piece) const { return int(piece.key & node_bits_); }
  const double* Point(Piece piece) const { return points_ + int64_t(Node(piece)) * dimension_; }

  int dimension_ = 0;
  uint64_t node_bits_ = 0;
  const double* points_ = nullptr;
  std::vector<Piece> pieces_;
  std::vector<Share> shares_, arcs_;
  std::vector<int> ends_;
  std::vector<double> centre_, direction_;
  std::vector<int> degree_;
  std::vector<int> neighbours_;  // XOR of a node's neighbours: for a leaf, its only one.
};

}  // namespace fetpf

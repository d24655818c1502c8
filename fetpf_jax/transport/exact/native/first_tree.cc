#include "first_tree.h"

#include <algorithm>
#include <cmath>
#include <cstring>
#include <numeric>

namespace fetpf {
namespace {

// With this share of the points' variance off their line, the primal method from a bisection and
// the dual one are about as fast.
constexpr double kOffLine = 4e-3;

// Bits that sort as the numbers do.
uint64_t OrderedBits(double value) {
  uint64_t bits;
  std::memcpy(&bits, &value, sizeof bits);
  return bits ^ (-(bits >> 63) | uint64_t(1) << 63);
}

}  // namespace

void FirstTree::Start(Shape shape, const double* points) {
  dimension_ = shape.dimension;
  points_ = points;
  centre_.resize(dimension_);
  direction_.resize(dimension_);
  arcs_.clear();
  node_bits_ = 1;
  while (node_bits_ < uint64_t(shape.sources) + shape.targets) node_bits_ = 2 * node_bits_ + 1;
}

void FirstTree::Build(Shape shape, const double* points, const Mass* supply, int* parent,
                      Mass* flow) {
  Start(shape, points);
  pieces_.resize(shape.sources + shape.targets);
  for (size_t node = 0; node < pieces_.size(); ++node) pieces_[node] = {node, supply[node]};
  Bisect(&pieces_[shape.sources], shape.targets, &pieces_[0], shape.sources);
  Peel(shape, supply, parent, flow);
}

void FirstTree::Refine(Shape shape, const double* points, const Mass* supply,
                       const Clusters& sources, const Clusters& targets, int* parent, Mass* flow) {
  Start(shape, points);
  const auto share = [&](int owner, int node, Mass mass) {
    shares_.push_back({owner, {uint64_t(node), mass}});
  };
  // The sources of a cluster serve the first point of each cluster that it served,
  shares_.clear();
  for (int i = 0; i < shape.sources; ++i) share(sources.Of(i), i, supply[i]);
  for (int node = 0; node < sources.size() + targets.size() - 1; ++node) {
    const auto [source, target] = std::minmax(node, parent[node]);
    share(source, shape.sources + targets.First(target - sources.size()), -flow[node]);
  }
  BisectEach(sources.size());

  // and what that point gets is shared out within its own cluster.
  shares_.swap(arcs_);
  arcs_.clear();
  for (Share& arc : shares_) arc.owner = targets.Of(arc.owner - shape.sources);
  for (int j = 0; j < shape.targets; ++j) {
    share(targets.Of(j), shape.sources + j, supply[shape.sources + j]);
  }
  BisectEach(targets.size());
  Peel(shape, supply, parent, flow);
}

// Joins the pieces of each owner in `shares_`, where all sources come before the targets.
void FirstTree::BisectEach(int owners) {
  ends_.assign(owners + 1, 0);
  for (const Share& share : shares_) ++ends_[share.owner + 1];
  std::partial_sum(ends_.begin(), ends_.end(), ends_.begin());
  pieces_.resize(shares_.size());
  for (const Share& share : shares_) pieces_[ends_[share.owner]++] = share.piece;
  Piece* first = pieces_.data();
  for (int owner = 0; owner < owners; ++owner) {
    Piece* end = pieces_.data() + ends_[owner];
    Piece* targets = std::find_if(first, end, [](Piece piece) { return piece.mass < 0; });
    Bisect(targets, int(end - targets), first, int(targets - first));
    first = end;
  }
}

void FirstTree::Peel(Shape shape, const Mass* supply, int* parent, Mass* flow) {
  const int nodes = shape.sources + shape.targets, root = nodes - 1;
  degree_.assign(nodes, 0);
  neighbours_.assign(nodes, 0);
  for (const auto [target, piece] : arcs_) {
    const int source = Node(piece);
    ++degree_[source], ++degree_[target];
    neighbours_[source] ^= target, neighbours_[target] ^= source;
  }
  // Peeling leaves turns the arcs towards the root, and sums each subtree's supply.
  std::copy(supply, supply + nodes, flow);
  for (int first = 0; first < root; ++first) {
    for (int node = first; node <= first && degree_[node] == 1; node = parent[node]) {
      const int above = parent[node] = neighbours_[node];
      flow[above] += flow[node];
      neighbours_[above] ^= node;
      --degree_[above];
      degree_[node] = 0;
    }
  }
  for (int target = shape.sources; target < root; ++target) flow[target] = -flow[target];
  parent[root] = root;
}

// The line is that from the first target to the one farthest from it.
bool FirstTree::IsNearlyOptimal(Shape shape, const double* points) {
  const int count = shape.targets, dimension = shape.dimension;
  const double* first = points + int64_t(shape.sources) * dimension;
  const auto product = [&](int one, int other) {
    const double *a = first + int64_t(one) * dimension, *b = first + int64_t(other) * dimension;
    double sum = 0;
    for (int d = 0; d < dimension; ++d) sum += (a[d] - first[d]) * (b[d] - first[d]);
    return sum;
  };
  int farthest = 0;
  double reach = 0, total = 0, along = 0;
  for (int j = 1; j < count; ++j) {
    const double square = product(j, j);
    farthest = square > reach ? j : farthest;
    reach = std::max(reach, square);
    total += square;
  }
  for (int j = 1; j < count; ++j) along += std::pow(product(j, farthest), 2);
  return along >= (1 - kOffLine) * total * reach;
}

void FirstTree::Bisect(Piece* targets, int target_count, Piece* sources, int source_count) {
  if (target_count == 1) {
    for (int i = 0; i < source_count; ++i) arcs_.push_back({Node(*targets), sources[i]});
    return;
  }
  Halve(targets, target_count);
  const int half = target_count / 2;
  Mass share = 0;
  for (int j = 0; j < half; ++j) share -= targets[j].mass;

  Project(sources, source_count);
  const int cut = Cut(sources, source_count, share);
  const Piece remainder{sources[cut].key, sources[cut].mass - share};
  sources[cut].mass = share;
  Bisect(targets, half, sources, cut + 1);
  sources[cut] = remainder;
  Bisect(targets + half, target_count - half, sources + cut, source_count - cut);
}

// Reorders the targets into two halves, and points `direction_` from the first to the second.
void FirstTree::Halve(Piece* targets, int count) {
  std::fill(centre_.begin(), centre_.end(), 0.0);
  for (int j = 0; j < count; ++j) {
    for (int d = 0; d < dimension_; ++d) centre_[d] += Point(targets[j])[d];
  }
  for (double& coordinate : centre_) coordinate /= count;

  int farthest = 0;
  double reach = 0;
  for (int j = 0; j < count; ++j) {
    double distance = 0;
    for (int d = 0; d < dimension_; ++d) {
      const double offset = Point(targets[j])[d] - centre_[d];
      distance += offset * offset;
    }
    farthest = distance > reach ? j : farthest;
    reach = std::max(reach, distance);
  }
  for (int d = 0; d < dimension_; ++d) direction_[d] = Point(targets[farthest])[d] - centre_[d];

  Project(targets, count);
  std::nth_element(targets, targets + count / 2, targets + count,
                   [](Piece a, Piece b) { return a.key < b.key; });
  std::fill(direction_.begin(), direction_.end(), 0.0);
  for (int j = count / 2; j < count; ++j) {
    for (int d = 0; d < dimension_; ++d) direction_[d] += Point(targets[j])[d] - centre_[d];
  }
}

void FirstTree::Project(Piece* pieces, int count) const {
  for (int i = 0; i < count; ++i) {
    const double* point = Point(pieces[i]);
    double position = 0;
    for (int d = 0; d < dimension_; ++d) position += (point[d] - centre_[d]) * direction_[d];
    pieces[i].key = (OrderedBits(position) & ~node_bits_) | (pieces[i].key & node_bits_);
  }
}

// Weighted quickselect. Returns the piece in which the running mass passes `mass`, with smaller
// keys before it and larger ones after, and leaves in `mass` the part that this piece must give.
int FirstTree::Cut(Piece* pieces, int count, Mass& mass) {
  for (int low = 0, high = count - 1;;) {
    std::swap(pieces[(low + high) / 2], pieces[high]);
    const Piece pivot = pieces[high];
    int split = low;
    Mass below = 0;
    for (int i = low; i < high; ++i) {  // Free of branches, which could not be predicted.
      const Piece piece = pieces[i];
      const bool smaller = piece.key < pivot.key;
      pieces[i] = pieces[split];
      pieces[split] = piece;
      split += smaller;
      below += piece.mass & -Mass(smaller);
    }
    std::swap(pieces[split], pieces[high]);
    if (mass <= below) {
      high = split - 1;
      continue;
    }
    mass -= below;
    if (mass <= pivot.mass) return split;
    mass -= pivot.mass;
    low = split + 1;
  }
}

}  // namespace fetpf

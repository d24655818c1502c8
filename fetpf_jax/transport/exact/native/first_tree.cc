#include "first_tree.h"

#include <algorithm>
#include <cmath>
#include <cstring>

namespace fetpf {
namespace {

// At each of these limits, the primal method from this tree and the dual one are about as fast.
constexpr double kFew = 1.5;       // The square of the number of clusters, over that of the points.
constexpr double kCluster = 1e-5;  // A squared distance within a cluster, over a typical one.
constexpr double kOffLine = 4e-3;  // The share of the points' variance that lies off their line.

// Bits that sort as the numbers do.
uint64_t OrderedBits(float value) {
  uint32_t bits;
  std::memcpy(&bits, &value, sizeof bits);
  return bits ^ (-(bits >> 31) | 0x80000000u);
}

}  // namespace

void FirstTree::Build(Shape shape, const double* points, const Mass* supply, int* parent,
                      Mass* flow) {
  const int nodes = shape.sources + shape.targets, root = nodes - 1;
  dimension_ = shape.dimension;
  points_ = points;
  centre_.resize(dimension_);
  direction_.resize(dimension_);
  degree_.assign(nodes, 0);
  neighbours_.assign(nodes, 0);
  pieces_.resize(nodes);
  for (int node = 0; node < nodes; ++node) pieces_[node] = {uint64_t(node), supply[node]};
  Bisect(&pieces_[shape.sources], shape.targets, &pieces_[0], shape.sources);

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

bool FirstTree::IsNearlyOptimal(Shape shape, const double* points) {
  dimension_ = shape.dimension;
  const double* targets = points + int64_t(shape.sources) * dimension_;
  return AreFew(targets, shape.targets) || AreOnALine(targets, shape.targets);
}

bool FirstTree::AreFew(const double* points, int count) {
  const auto squared_distance = [&](int one, int other) {
    const double *a = points + int64_t(one) * dimension_, *b = points + int64_t(other) * dimension_;
    double sum = 0;
    for (int d = 0; d < dimension_; ++d) sum += (a[d] - b[d]) * (a[d] - b[d]);
    return sum;
  };
  double limit = 0;
  for (int j = 1; j < count; ++j) limit += kCluster / count * squared_distance(0, j);
  clusters_.clear();
  for (int j = 0; j < count; ++j) {
    const auto is_near = [&](int first) { return squared_distance(first, j) <= limit; };
    if (std::none_of(clusters_.begin(), clusters_.end(), is_near)) clusters_.push_back(j);
    if (double(clusters_.size() * clusters_.size()) > kFew * count) return false;
  }
  return true;
}

// The line is that from the first point to the one farthest from it.
bool FirstTree::AreOnALine(const double* points, int count) const {
  const auto product = [&](int one, int other) {
    const double *a = points + int64_t(one) * dimension_, *b = points + int64_t(other) * dimension_;
    double sum = 0;
    for (int d = 0; d < dimension_; ++d) sum += (a[d] - points[d]) * (b[d] - points[d]);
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
    const int target = targets->node();
    int joined = 0;
    for (int i = 0; i < source_count; ++i) {
      const int source = sources[i].node();
      ++degree_[source];
      neighbours_[source] ^= target;
      joined ^= source;
    }
    degree_[target] = source_count;
    neighbours_[target] = joined;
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
    pieces[i].key = OrderedBits(float(position)) << 32 | uint64_t(pieces[i].node());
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

#include "clusters.h"

#include <algorithm>
#include <cmath>

namespace fetpf {
namespace {

constexpr int kEmpty = -1;
constexpr int kMostProbes = 8;
constexpr double kCell = 4;  // In radii. A wider cell splits fewer groups, and holds more others.

double SquaredDistance(const double* one, const double* other, int dimension) {
  double sum = 0;
  for (int d = 0; d < dimension; ++d) sum += (one[d] - other[d]) * (one[d] - other[d]);
  return sum;
}

}  // namespace

void Clusters::Find(const double* points, int count, int dimension, double radius) {
  int bits = 1;
  while ((size_t(1) << bits) < 4 * size_t(count)) ++bits;
  slots_.assign((size_t(1) << bits) + kMostProbes, kEmpty);
  of_.resize(count);
  firsts_.clear();
  const double per_cell = 1 / (kCell * radius + 1e-100);
  for (int i = 0; i < count; ++i) {
    const double* point = points + int64_t(i) * dimension;
    double along = 0;  // A direction in which no shared sum is likely to be constant.
    for (int d = 0; d < dimension; ++d) along = 0.62 * along + (point[d] - points[d]);
    const auto cell = uint64_t(int64_t(std::clamp(along * per_cell, -1e18, 1e18)));
    int* slot = &slots_[cell * 0x9e3779b97f4a7c15 >> (64 - bits)];
    const auto ends_search = [&](int cluster) {
      if (cluster == kEmpty) return true;
      const double* first = points + int64_t(firsts_[cluster]) * dimension;
      return SquaredDistance(first, point, dimension) <= radius * radius;
    };
    int* found = std::find_if(slot, slot + kMostProbes, ends_search);
    if (found == slot + kMostProbes) *--found = kEmpty;
    if (*found == kEmpty) {
      *found = size();
      firsts_.push_back(i);
    }
    of_[i] = *found;
  }
}

double Extent(const double* points, int count, int dimension) {
  double sum = 0;
  for (int i = 1; i < count; ++i) {
    sum += SquaredDistance(points, points + int64_t(i) * dimension, dimension);
  }
  return std::sqrt(sum / count);
}

}  // namespace fetpf

// Near copies among points. A filter without noise leaves many, and they tie nearly every choice.
#pragma once

#include <cstdint>
#include <vector>

namespace fetpf {

// Groups of points, each within a radius of its first. They are found by hashing, in linear time,
// so now and then a group is split in two.
class Clusters {
 public:
  void Find(const double* points, int count, int dimension, double radius);

  int size() const { return int(firsts_.size()); }
  int Of(int point) const { return of_[point]; }
  int First(int cluster) const { return firsts_[cluster]; }

 private:
  std::vector<int> of_, firsts_;
  std::vector<int> slots_;  // A hash table of clusters, by the cell of their first point.
};

// The root mean square distance of the points from the first.
double Extent(const double* points, int count, int dimension);

}  // namespace fetpf

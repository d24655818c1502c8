// Exact transport by a team of lanes that share one problem: the dual simplex of device.py, with the
// whole loop inside. On a GPU the team is a block of threads.
//
// Every source belongs to one of its cheapest targets, its home. N - 1 links join the targets in a
// tree: through a link, a source also serves a second target that is just as cheap. The masses then
// fix every flow, and the plan is optimal once none is negative. Until then, a pivot cuts the link of
// most negative flow, and makes the side that lacks mass cheaper until enough sources have moved there.
//
// All lanes run this code with the same scalars, so they take the same branches. They divide the
// sources, the targets and the links among them by index. A lane reads what another has written only
// after a Sync. A team has these members:
//
//   lane(), lanes()      This lane's number, and how many there are.
//   Sync()               Waits for all lanes, whose writes all can then see.
//   Reduce(value, join)  Gives every lane the same join of all their values. It is no Sync.
//   Add(address, value)  Adds to an integer that other lanes may be adding to.
#pragma once

#include <cfloat>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <type_traits>

#include "batch.h"

// FETPF_LANE marks the code that a lane runs.
#ifdef __CUDACC__
#define FETPF_LANE __device__ __forceinline__
#define FETPF_ANYWHERE __host__ __device__ inline
#define FETPF_ROLLED _Pragma("unroll 1")
#else
#define FETPF_LANE inline
#define FETPF_ANYWHERE inline
#define FETPF_ROLLED
#endif

// A loop over the indices below `count` that fall to this lane. Those are few, so unrolling the loop
// would only take registers.
#define FETPF_FOR_MY(index, count) \
  FETPF_ROLLED for (decltype(+count) index = team_.lane(); index < (count); index += team_.lanes())

namespace fetpf {

// The memory that one problem works in: the arrays of DenseSimplex, in whole multiples of 8 bytes.
FETPF_ANYWHERE size_t WorkspaceBytes(size_t sources, size_t targets, size_t real_bytes) {
  const size_t numbers = sources * targets + 2 * sources + 4 * targets;
  const size_t indices = 2 * sources + 2 * targets, flags = targets * targets + targets;
  return (numbers * real_bytes + indices * sizeof(int) + flags + 7) / 8 * 8;
}

// The team of a processor that works alone.
struct OneLane {
  int lane() const { return 0; }
  int lanes() const { return 1; }
  void Sync() const {}
  template <typename T, typename Join>
  T Reduce(T value, Join) const { return value; }
  template <typename T>
  void Add(T* address, T value) const { *address += value; }
};

template <typename Real, typename Team>
class DenseSimplex {
 public:
  FETPF_LANE DenseSimplex(const Team& team, const Batch<Real>& batch, size_t problem, char* workspace)
      : team_(team),
        sources_(batch.sources),
        targets_(batch.targets),
        links_(batch.targets - 1),
        dimension_(batch.dimension),
        pivots_left_(batch.max_pivots),
        source_points_(batch.source_points + problem * sources_ * dimension_),
        weights_(batch.weights + problem * sources_),
        target_points_(batch.target_points + problem * targets_ * dimension_),
        plan_(batch.plans + problem * sources_ * targets_),
        basis_(batch.bases + problem * sources_ * targets_),
        status_(batch.statuses + problem),
        cost_(plan_) {
    // The widest types come first, so that every array is aligned.
    Take(reduced_, sources_ * targets_, workspace);
    Take(gap_, sources_, workspace);
    Take(mass_, sources_, workspace);
    Take(potential_, targets_, workspace);
    Take(radius_, targets_, workspace);
    Take(lacking_, targets_, workspace);
    Take(flow_, targets_, workspace);
    Take(home_, sources_, workspace);
    Take(nearest_, sources_, workspace);
    Take(link_source_, targets_, workspace);
    Take(link_target_, targets_, workspace);
    Take(beyond_, targets_ * targets_, workspace);
    Take(is_short_, targets_, workspace);
  }

  // Writes the plan, whose columns sum to 1; the arcs of its spanning tree; and the status. A failure
  // leaves a plan of NaN.
  FETPF_LANE void Solve() {
    Status status = Load();
    if (status == kSuccess) status = Optimise();
    team_.Sync();
    if (status == kSuccess) {
      WritePlan();
    } else {
      FETPF_FOR_MY(arc, sources_ * targets_) plan_[arc] = Real(NAN), basis_[arc] = false;
    }
    if (team_.lane() == 0) *status_ = status;
  }

 private:
  static constexpr bool kSingle = sizeof(Real) == 4;
  // Masses are integers, which makes all flows exact.
  using Mass = std::conditional_t<kSingle, int, long long>;
  static constexpr Real kRoundOff = kSingle ? FLT_EPSILON : DBL_EPSILON;
  static constexpr Real kHuge = kSingle ? FLT_MAX : DBL_MAX;
  static constexpr Real kTie = kRoundOff * kRoundOff * kRoundOff * kRoundOff;
  static constexpr int kNoSource = -1;  // That of a link which only holds the first tree together.
  static constexpr int kNone = INT32_MAX;
  static constexpr int kMaxRounds = 8;

  // The flow that is furthest below 0. It leads from a link's source to the link's target, or else
  // to the source's home.
  struct Fault {
    Mass size;
    int link;
    bool to_home;
  };

  // Checks the problem, and sets up its masses and its costs.
  FETPF_LANE Status Load() {
    const Real largest = Max(Greater{}(LargestOf(source_points_, size_t(sources_) * dimension_),
                                       LargestOf(target_points_, size_t(targets_) * dimension_)));
    if (!(largest <= kHuge)) return kNonFiniteState;
    double total = 0;  // All of its round-off would fall to the heaviest source.
    FETPF_FOR_MY(source, sources_) total += weights_[source] >= 0 ? weights_[source] : Real(NAN);
    total = Sum(total);
    if (!(total > 0 && total <= kHuge)) return kInvalidWeights;
    LoadMasses(total);

    // A power of 2 rounds nothing, and keeps the squares in range. It must be a normal number.
    int exponent;
    std::frexp(largest, &exponent);
    const int limit = (kSingle ? FLT_MAX_EXP : DBL_MAX_EXP) - 2;
    const Real scale = std::ldexp(Real(1), -Greater{}(-limit, Lesser{}(exponent, limit)));
    GuessPotentials(scale, Real(total));
    FETPF_FOR_MY(source, sources_) {
      for (int target = 0; target < targets_; ++target) {
        Real cost = 0;
        for (int axis = 0; axis < dimension_; ++axis) {
          cost += Square(scale * Source(source, axis) - scale * Target(target, axis));
        }
        cost_[Arc(source, target)] = cost;
        reduced_[Arc(source, target)] = cost - potential_[target];
      }
    }
    return kSuccess;
  }

  // Rounds the weights to integers whose total is what the targets demand.
  FETPF_LANE void LoadMasses(double total) {
    demand_ = Mass(1) << (8 * sizeof(Mass) - 2);
    for (int rest = links_; rest > 0; rest /= 2) demand_ /= 2;
    Mass sum = 0, most = 0;
    FETPF_FOR_MY(source, sources_) {
      mass_[source] = Mass(std::rint(weights_[source] / total * double(demand_ * targets_)));
      sum += mass_[source];
      most = Greater{}(most, mass_[source]);
    }
    sum = Sum(sum);
    const int heaviest = FirstSourceWith(mass_, Max(most));
    if (IsMine(heaviest)) mass_[heaviest] += demand_ * targets_ - sum;
  }

  // These potentials would be optimal if the two clouds had the same shape.
  FETPF_LANE void GuessPotentials(Real scale, Real total) {
    FETPF_FOR_MY(target, targets_) potential_[target] = radius_[target] = 0;
    Real of_sources = 0, of_targets = 0;  // The clouds' variances.
    for (int axis = 0; axis < dimension_; ++axis) {
      Real centre = 0, middle = 0;
      FETPF_FOR_MY(source, sources_) centre += weights_[source] / total * (scale * Source(source, axis));
      FETPF_FOR_MY(target, targets_) middle += scale * Target(target, axis);
      centre = Sum(centre);
      middle = Sum(middle) / targets_;
      FETPF_FOR_MY(source, sources_) {
        of_sources += weights_[source] / total * Square(scale * Source(source, axis) - centre);
      }
      FETPF_FOR_MY(target, targets_) {
        potential_[target] += Square(scale * Target(target, axis) - centre);
        radius_[target] += Square(scale * Target(target, axis) - middle);
      }
    }
    FETPF_FOR_MY(target, targets_) of_targets += radius_[target] / targets_;
    // The roots are taken first, since the ratio of the variances could overflow.
    const Real wanted = std::sqrt(Sum(of_sources)), actual = std::sqrt(Sum(of_targets));
    FETPF_FOR_MY(target, targets_) {
      if (actual > 0) potential_[target] -= wanted * (radius_[target] / actual);
    }
    team_.Sync();
  }

  // Pivots to the optimum, and again from there if round-off has hidden a saving. That happens when
  // far points make some steps huge. The costs less the potentials have the same optimal plan, and
  // small numbers on the arcs that matter.
  FETPF_LANE Status Optimise() {
    for (int round = 0; round < kMaxRounds; ++round) {
      PlantTree();
      for (Fault fault = WorstFault(); fault.size > 0; fault = WorstFault()) {
        if (pivots_left_-- <= 0) return kPivotLimit;
        Pivot(fault);
      }
      if (!Reprice()) break;
      if (pivots_left_ <= 0) return kPivotLimit;
    }
    return kSuccess;
  }

  // Puts every source at its cheapest target, with empty links from the last target to the others.
  FETPF_LANE void PlantTree() {
    team_.Sync();
    FETPF_FOR_MY(target, targets_) lacking_[target] = demand_;
    FETPF_FOR_MY(link, links_) {
      link_source_[link] = kNoSource;
      link_target_[link] = link;
      for (int target = 0; target < targets_; ++target) Beyond(link, target) = target == link;
    }
    team_.Sync();
    FETPF_FOR_MY(source, sources_) {
      int home = 0;
      for (int target = 1; target < targets_; ++target) {
        if (reduced_[Arc(source, target)] < reduced_[Arc(source, home)]) home = target;
      }
      const Real least = reduced_[Arc(source, home)];
      for (int target = 0; target < targets_; ++target) Shift(Arc(source, target), -least);
      home_[source] = home;
      team_.Add(&lacking_[home], -mass_[source]);
    }
    team_.Sync();
  }

  // A link carries what the targets beyond it lack, and its source's home gets the rest of the mass.
  FETPF_LANE Fault WorstFault() {
    FETPF_FOR_MY(link, links_) {
      Mass flow = 0;
      for (int target = 0; target < targets_; ++target) flow += Beyond(link, target) ? lacking_[target] : 0;
      flow_[link] = flow;
    }
    team_.Sync();
    Mass worst = 0;
    int arc = kNone;  // The link's number; plus the number of links, if the arc leads home.
    FETPF_FOR_MY(link, links_) {
      const int source = link_source_[link];
      Mass on_link = -flow_[link], on_home = 0;
      if (source == kNoSource) {  // It must go, even if it carries nothing.
        on_link = Greater{}(on_link, -on_link) + 1;
      } else {
        for (int other = 0; other < links_; ++other) on_home += link_source_[other] == source ? flow_[other] : 0;
        on_home -= mass_[source];
      }
      if (on_link > worst) worst = on_link, arc = link;
      if (on_home > worst) worst = on_home, arc = links_ + link;
    }
    const Mass size = Max(worst);
    arc = Min(worst == size ? arc : kNone);
    return {size, arc < links_ ? arc : arc - links_, arc >= links_};
  }

  FETPF_LANE void Pivot(Fault fault) {
    const int leaving = link_source_[fault.link], heir = link_target_[fault.link];
    const bool is_empty = leaving == kNoSource;

    // Cut the tree. A source that loses its home settles at the link's target instead.
    FETPF_FOR_MY(target, targets_) {
      bool is_short = Beyond(fault.link, target) == (is_empty && flow_[fault.link] > 0);
      if (fault.to_home) {
        is_short = false;
        for (int link = 0; link < links_; ++link) is_short |= link_source_[link] == leaving && Beyond(link, target);
      }
      is_short_[target] = is_short;
    }
    if (fault.to_home && IsMine(leaving)) Move(leaving, heir);
    team_.Sync();

    // A source's gap is how much cheaper the short side must get before the source moves there.
    FETPF_FOR_MY(source, sources_) {
      Real gap = kHuge;
      int nearest = 0;
      for (int target = 0; target < targets_; ++target) {
        if (is_short_[target] && reduced_[Arc(source, target)] < gap) {
          gap = reduced_[Arc(source, target)];
          nearest = target;
        }
      }
      gap_[source] = is_short_[home_[source]] ? kHuge : gap;
      nearest_[source] = nearest;
    }
    team_.Sync();
    const Real step = LongStep(fault.link, fault.size - is_empty);
    // The other side has mass to spare, so some source has this gap. The bound only guards memory.
    const int entering = Lesser{}(FirstSourceWith(gap_, step), sources_ - 1);

    // Make the short side cheaper by that step, and keep each source's least cost at 0.
    FETPF_FOR_MY(source, sources_) {
      const Real crossed = gap_[source] == kHuge ? 0 : Lesser{}(gap_[source], step);
      for (int target = 0; target < targets_; ++target) {
        Shift(Arc(source, target), is_short_[target] ? -crossed : step - crossed);
      }
      if (gap_[source] < step) Move(source, nearest_[source]);
    }

    // Join the sides through the source at which the step ended. Seen from any other link, the whole
    // far side now lies where the new link meets that link's own side.
    FETPF_FOR_MY(link, links_) {
      const bool side = is_short_[link_target_[link]];
      const bool joint = Beyond(link, side ? nearest_[entering] : home_[entering]);
      for (int target = 0; target < targets_; ++target) {
        if (link == fault.link) {
          Beyond(link, target) = is_short_[target];
        } else if (is_short_[target] != side) {
          Beyond(link, target) = joint;
        }
      }
      if (link == fault.link) link_source_[link] = entering, link_target_[link] = nearest_[entering];
    }
    team_.Sync();
  }

  // The largest gap below which there is no link's source, and no more mass than is lacking. This is
  // a weighted quantile, which the lanes find together by quickselect.
  FETPF_LANE Real LongStep(int cut_link, Mass lacking) {
    Real too_long = kHuge;
    FETPF_FOR_MY(link, links_) {
      const int source = link_source_[link];
      if (link != cut_link && source != kNoSource) too_long = Lesser{}(too_long, gap_[source]);
    }
    too_long = Min(too_long);
    if (too_long < kHuge && MassBelow(too_long) <= lacking) return too_long;

    // The least gap always fits. Each pass rules out at least the gap that it tries.
    Real fits = 0;
    for (int pass = 0; pass < sources_; ++pass) {
      // Of the gaps still in question, that of the least scrambled index is as good as a random one.
      uint32_t choice = UINT32_MAX;
      FETPF_FOR_MY(source, sources_) {
        if (fits < gap_[source] && gap_[source] < too_long) choice = Lesser{}(choice, source * kScramble);
      }
      choice = Min(choice);
      if (choice == UINT32_MAX) break;
      const Real gap = gap_[choice * kUnscramble];
      (MassBelow(gap) <= lacking ? fits : too_long) = gap;
    }
    return fits;
  }

  FETPF_LANE Mass MassBelow(Real gap) const {
    Mass mass = 0;
    FETPF_FOR_MY(source, sources_) mass += gap_[source] < gap ? mass_[source] : 0;
    return Sum(mass);
  }

  // Computes the costs less the tree's potentials afresh, and says whether one is truly negative. A
  // difference of two potentials is summed along the path between them, to keep its digits.
  FETPF_LANE bool Reprice() {
    Real *rise = potential_, *length = radius_;  // The first guess no longer needs these.
    FETPF_FOR_MY(link, links_) {
      const int source = link_source_[link];
      const Real served = cost_[Arc(source, link_target_[link])], kept = cost_[Arc(source, home_[source])];
      rise[link] = served - kept;
      length[link] = served + kept;
    }
    team_.Sync();
    int has_saving = 0;
    FETPF_FOR_MY(source, sources_) {
      const int home = home_[source];
      const Real at_home = cost_[Arc(source, home)];
      for (int target = 0; target < targets_; ++target) {
        Real difference = 0, size = 0;
        for (int link = 0; link < links_; ++link) {
          const int direction = Beyond(link, target) - Beyond(link, home);
          difference += direction * rise[link];
          size += direction ? length[link] : 0;
        }
        const Real cost = cost_[Arc(source, target)], reduced = (cost - at_home) - difference;
        reduced_[Arc(source, target)] = reduced;
        has_saving |= reduced < -4 * kRoundOff * (cost + at_home + size) - 1024 * kTie;
      }
    }
    return Max(has_saving);
  }

  FETPF_LANE void WritePlan() {
    FETPF_FOR_MY(link, links_) team_.Add(&mass_[link_source_[link]], -flow_[link]);
    team_.Sync();
    FETPF_FOR_MY(arc, sources_ * targets_) {
      const int source = arc / targets_;
      basis_[arc] = arc % targets_ == home_[source];
      plan_[arc] = arc % targets_ == home_[source] ? Real(mass_[source]) / Real(demand_) : 0;
    }
    team_.Sync();
    FETPF_FOR_MY(link, links_) {
      const int arc = link_source_[link] * targets_ + link_target_[link];
      basis_[arc] = true;
      plan_[arc] = Real(flow_[link]) / Real(demand_);
    }
  }

  // Changes a reduced cost. Zeros become tiny and unequal, so that every step gains something and
  // none is undone.
  FETPF_LANE void Shift(int arc, Real change) {
    Real cost = reduced_[arc] + change;
    if (cost < 2 * kTie) {
      uint32_t bits = (arc + 1) * kScramble;
      bits = (bits ^ bits >> 15) * kScramble;
      bits = (bits ^ bits >> 13) * kScramble;
      cost = Greater{}(cost, kTie * (1 + Real(bits >> 9) / (1 << 23)));
    }
    reduced_[arc] = cost;
  }

  FETPF_LANE void Move(int source, int target) {
    team_.Add(&lacking_[home_[source]], mass_[source]);
    team_.Add(&lacking_[target], -mass_[source]);
    home_[source] = target;
  }

  // Neighbouring lanes read neighbouring addresses: sources lie side by side, and so do links.
  FETPF_LANE int Arc(int source, int target) const { return target * sources_ + source; }
  FETPF_LANE bool& Beyond(int link, int target) const { return beyond_[target * targets_ + link]; }
  FETPF_LANE Real Source(int source, int axis) const { return source_points_[size_t(source) * dimension_ + axis]; }
  FETPF_LANE Real Target(int target, int axis) const { return target_points_[size_t(target) * dimension_ + axis]; }
  FETPF_LANE static Real Square(Real x) { return x * x; }

  FETPF_LANE bool IsMine(int index) const { return index % team_.lanes() == team_.lane(); }

  struct Lesser {
    template <typename T>
    FETPF_LANE T operator()(T a, T b) const { return b < a ? b : a; }
  };
  struct Greater {
    template <typename T>
    FETPF_LANE T operator()(T a, T b) const { return a < b ? b : a; }
  };
  struct Plus {
    template <typename T>
    FETPF_LANE T operator()(T a, T b) const { return a + b; }
  };
  template <typename T>
  FETPF_LANE T Min(T value) const { return team_.Reduce(value, Lesser{}); }
  template <typename T>
  FETPF_LANE T Max(T value) const { return team_.Reduce(value, Greater{}); }
  template <typename T>
  FETPF_LANE T Sum(T value) const { return team_.Reduce(value, Plus{}); }

  template <typename T>
  FETPF_LANE int FirstSourceWith(const T* values, T wanted) const {
    int first = kNone;
    FETPF_FOR_MY(source, sources_) first = Lesser{}(first, values[source] == wanted ? source : kNone);
    return Min(first);
  }

  // The largest size among this lane's share of some numbers; infinite if one of them is NaN.
  FETPF_LANE Real LargestOf(const Real* numbers, size_t count) const {
    Real largest = 0;
    FETPF_FOR_MY(index, count) {
      const Real size = std::fabs(numbers[index]);
      largest = Greater{}(largest, size <= kHuge ? size : Real(INFINITY));
    }
    return largest;
  }

  template <typename T>
  FETPF_LANE static void Take(T*& array, int count, char*& workspace) {
    array = reinterpret_cast<T*>(workspace);
    workspace += count * sizeof(T);
  }

  // The first is 2^32 over the golden ratio, whose multiples are spread evenly. Their product is 1.
  static constexpr uint32_t kScramble = 0x9E3779B9, kUnscramble = 0x144CBC89;
  static_assert(kScramble * kUnscramble == 1);

  const Team team_;
  const int sources_, targets_, links_, dimension_;
  int64_t pivots_left_;
  Mass demand_ = 0;  // The mass that each target takes.
  const Real *const source_points_, *const weights_, *const target_points_;
  Real* const plan_;
  bool* const basis_;
  int32_t* const status_;

  Real* const cost_;  // Of each arc. The plan's memory holds them until the plan is written.
  Real* reduced_;     // Each arc's cost less the potentials. None is negative during a round.

  // For each source:
  Mass* mass_;
  int* home_;     // The target that gets all of its mass that no link takes.
  int* nearest_;  // Its cheapest target on the short side.
  Real* gap_;     // The reduced cost of that target; kHuge for a source that is on that side.

  // For each target:
  Mass* lacking_;    // Its demand, less the mass of the sources whose home it is.
  bool* is_short_;   // Whether it is on the side of the cut that lacks mass.
  Real* potential_;  // The first guess at it.
  Real* radius_;     // Its squared distance from the targets' mean.

  // For each link:
  int *link_source_, *link_target_;
  Mass* flow_;
  bool* beyond_;  // Which targets lie on the side of the link's own target.
};

}  // namespace fetpf

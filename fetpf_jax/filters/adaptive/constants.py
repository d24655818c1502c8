"""The adaptive filter's constants, each with its meaning and what removing it costs.

N is the number of members, and h the bandwidth. The constants were chosen on the even seeds of
`benchmarks/judge` and on `benchmarks/setups.py`.
"""

# The global prior.

NON_GAUSSIAN_DECAY = 6.0
"""How fast h falls with the forecast's non-Gaussianity. At 0 the filter stays a Kalman filter,
and loses modes and the folds of an attractor."""

GAUSSIAN_MEMBERS = 500.0
"""A forecast that looks Gaussian is taken for one up to about this many effective members.
Without it, features that the test of Gaussianity misses would be blurred at every N."""

SMALL_ENSEMBLE = 6.0
"""With about this many members or fewer, moments are guesses: kernels narrow, since no test could
tell a curved forecast, scales spread out, and the variance is inflated. Without it, 3 to 10
members on Lorenz '63 are overconfident, and their error is a tenth to a quarter larger."""

MIN_BANDWIDTH = 0.15
"""h^2 is at least this over the effective size. At 0, copies of a member stay copies where the
dynamics have no noise."""

RENEWAL_MEMBERS = 2500
"""h^2 is also at least one over the root of N plus this. Without it, the copies of a member hardly
part where the model has little noise, and the error stops falling as the ensemble grows."""

TAIL_WIDTH = 50.0
"""Over N, the square of the log ratio between the variances of narrow kernels' scales. Narrow
kernels reach no further than the members, so at 0 a chaotic run loses track."""

TAIL_MASS = 0.05
"""Each scale's prior probability, over that of the one before. At 0 there is one scale, with the
same cost. Much more makes the usual scale too narrow, since the mean variance is kept."""

REJUVENATION = 2.0
"""Over the root of N, the share of a constant's variance that is redrawn in each cycle. At 0, its
values dwindle to a few over hundreds of cycles, however many members there are."""

# Learning, in both analyses.

LEARNING_RATE = 0.06
"""Over the root of N, the share of a step of Fisher scoring that a setting takes in one cycle.
At 0 nothing makes up for model error, or finds a radius."""

DECAY = 0.002
"""The share of a learnt setting that is forgotten in each cycle. At 0, one on which the
observations say nothing wanders to the end of its range."""

RUNNING_MEAN_RATE = 0.05
"""The weight of the latest cycle in running means. At 1, h and the radius follow sampling noise."""

MAX_CROWDING = 0.1
"""A global analysis adds no spread once the observations fix this share of its axes, times the
square of the share of the state that those axes leave out. Without it, inflation runs away on a
large state, and the error ends at many times the ETKF's."""

# The localized analysis.

RADIUS_FACTOR = 2.2
"""The first radius, over that which the sample correlations suggest. Those count too little,
since a cycled filter gains from weak correlations; at 1, learning takes long to make that up."""

LOCAL_INFLATION = 0.3
"""Over N, the log of the first inflation. At 0, 4 to 7 members are overconfident, and their error
is about 7% larger."""

LOCAL_SHRINKAGE = 3.0
"""Times the gain over N, the first odds by which covariances between places are shrunk. At 0, 5
members under sparse observations have about 6% more error."""

TRANSPORT_MEMBERS = 150.0
"""With this many members, transport takes half of a sharp observation that a Kalman step could
take. Without it, a skewed forecast would be taken for a Gaussian one at every N."""

CURVATURE_SCALE = 0.3
"""The squared curvature of an operator, in observation errors, at which transport takes half of
the rest. Without it, an operator that hides a sign is linearised, and the filter loses track."""

MEMBERS_PER_VARIABLE = 25
"""From this many, the global analysis serves a filter with a geometry too. The localized one
treats each variable on its own, so without this it would not tend to the exact filter."""

# The work that is done. These trade time for Monte Carlo error, and are no part of the model.

SCALES = 3
SYNTHETIC_MEMBERS, SYNTHETIC_MEMBERS_1D = 400, 2400
"""The fewest; in one dimension transport is a sort, so more are cheap. There are at least two
for each member and scale."""

UNWEIGHED_MEMBERS = 100
"""The fewest, where the proposal is the posterior. Its moments and likelihood then do not depend
on their number, and the draws give the transport only its shape."""

EVEN_SHARE, UNWEIGHED_EVEN_SHARE = 0.05, 0.001
"""The draws are whitened under the kernels' weights, mixed with this share of even ones for when
few kernels have weight. More spoils the covariance. Less stretches the draws of the other kernels,
which matters if importance weights can favour them."""

TEMPERING_THRESHOLD = 4
"""The weights are tempered if their effective size is under this many roots of their number."""

METROPOLIS_STEPS = 10
"""In each stage of tempering."""

MAX_TRANSPORTED = 512
"""More members are resampled along their leading axis, since a plan's cost grows as N squared."""

MAX_LOCAL_OBSERVATIONS, MAX_WEIGHT_OBSERVATIONS = 128, 12
"""The observations that a variable's Kalman step takes, and those that weigh it for transport."""

LOCAL_SYNTHETIC_MEMBERS = 40
MAX_TARGET_ROWS = 48
